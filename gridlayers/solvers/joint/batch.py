"""The joint method's steps on a batch of programs in box form, and their adjoints.

All is in tensors ``[entries, programs]`` on one device. The host reads one flag in an iteration.
The scales, the tolerances and the smoothed point are those of the compiled kernel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gridlayers.solvers import cutoff
from gridlayers.solvers.boxform import Data, Point
from gridlayers.solvers.joint.boxes import BoxSystem, Layout
from gridlayers.solvers.joint.steps import TO_BOUNDARY, Iterate, Residuals, Steps
from gridlayers.solvers.kernel import settings

# One of Gondzio's correctors saves a tenth to a fifth of the iterations, which pays for it.
_CORRECTORS = 1
# A program is given up after so many iterations that fail to halve its error.
_PATIENCE = 15


class _Scales(NamedTuple):
    """Of each program; see ``kernel/scaling.py``."""

    size: Tensor
    range: Tensor
    narrow: Tensor
    cost: Tensor
    price: Tensor


def _scales(data: Data, count: int) -> _Scales:
    """From the first ``count`` variables, which are the boxes that are no slacks."""
    lower, upper, nothing = (
        data.lower[:count],
        data.upper[:count],
        data.q.new_zeros(1, len(data.q.T)),
    )
    size = torch.cat([data.b.abs(), lower, -upper, nothing]).amax(0)
    size = (4 * size).where(size > 1e-3, 1.0)
    width = (upper - lower).minimum(size).clamp(min=0)
    wide = (width > 1e-6 * size).sum(0)
    typical = (width.sum(0) / wide).where(wide > 0, size)
    narrow = torch.cat([width.where(width > settings.FIXED_RANGE * size, size), typical[None]])
    span = width.minimum(typical).maximum(settings.FIXED_RANGE * size)
    linear, curved = span * data.q[:count].abs(), span.square() * data.p[:count]
    linear, curved = (each.sum(0) / span.sum(0) for each in (linear, curved))
    cost = (linear + curved).where(linear + curved > 0, 1.0)
    ties = (settings.PRICE_PER_TIE * curved).where(curved > 0, cost)
    price = ties.clamp(settings.LEAST_PRICE * cost, cost)
    return _Scales(size, typical, narrow.amin(0).clamp(min=settings.NARROWEST), cost, price)


class Batch:
    """Programs of one layout."""

    def __init__(self, layout: Layout, data: Data) -> None:
        form = layout.form
        self.layout, self.data, self.real = layout, data, form.boxes - len(form.slack)
        self.scales = scales = _scales(data, self.real)
        self.system = system = BoxSystem(layout, data, scales.range / scales.price)
        sizes = system.A._replace(value=system.A.value.abs())
        unit = torch.zeros_like(data.q)
        unit[form.boxes :] = 1.0
        self._with_free = (sizes @ unit) > 0
        self._sizes = sizes
        # What each row's and each variable's residual is measured in.
        self.row_unit = self._terms(scales.range.expand(self.real, -1)) + system.b.abs()
        self.column_unit = (sizes.T @ torch.ones_like(system.b)).clamp(min=1) * scales.price

    def _terms(self, spans: Tensor) -> Tensor:
        """How large each row's terms are, if the boxes that are no slacks have these sizes."""
        padded = torch.cat([spans, torch.zeros_like(self.data.q[self.real :])])
        terms, size = self._sizes @ padded, self.scales.size
        return terms.maximum(size).where(self._with_free | (terms == 0), terms)

    def spans(self) -> Tensor:
        """The range over which each box answers to prices under smoothing."""
        data, size, form = self.data, self.scales.size, self.layout.form
        width = (data.upper - data.lower).maximum(settings.FIXED_RANGE * size)
        own, rows = width[: self.real].minimum(size), self.layout.place[form.pattern.cones.zero :]
        slack = width[self.real :].minimum(self._terms(own)[rows])
        return torch.cat([own, slack.maximum(self._with_free[rows] * size / 100)])

    def solve(self, barrier: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """The solutions, or with a ``barrier`` that point of the central paths.

        Returns:
            Those as flat points, a mask of the ones that passed the checks, and their iterations.
        """
        path = _Path(self, barrier)
        for _ in range(settings.MAX_ITERATIONS):
            cutoff.check()
            if not path.advance():
                break
        return torch.cat(path.solution()), path.solved, path.iterations

    def adjoint(self, point: Point, given: Point) -> tuple[tuple[Tensor, ...], Tensor]:
        """What ``solvers/adjoint.py`` gives, and a mask of the programs in which it is accurate."""
        system, scales, boxes = self.system, self.scales, len(point.zl)
        below, above = point.zl / point.sl, point.zu / point.su
        rv, curvature = given.x.clone(), system.P.clone()
        rv[:boxes] += above * given.zu - below * given.zl
        curvature[:boxes] += below + above
        rp = torch.zeros_like(system.b).index_copy_(0, self.layout.place, given.y)
        system.factor(torch.cat([below, above]))
        alpha, dy, left = torch.zeros_like(rv), torch.zeros_like(rp), (rv, rp)
        for _ in range(settings.REFINEMENTS):
            dv, _, _, more = system.solve(left[0], system.cost, left[1])
            alpha, dy = alpha + dv, dy + more
            left = rv - curvature * alpha + system.A.T @ dy, rp - system.A @ alpha
            moves = _largest(alpha[:boxes]) / scales.size
            natural = _largest(torch.cat([dy, given.x[:boxes]])) / scales.price + 1e-300
            columns = _largest(left[0][boxes:] / self.column_unit[boxes:])
            error = (_largest(left[1] / self.row_unit) / moves.maximum(natural)).maximum(
                columns / natural.maximum(1e-4 * moves)
            )
            if not (error > settings.ADJOINT_TARGET).any():
                break
        total = (given.x - system.P * alpha + system.A.T @ dy)[:boxes]
        lower, upper = below * (alpha[:boxes] + given.zl), above * (alpha[:boxes] - given.zu)
        ends = (
            (total - upper).where(below > above, lower),
            upper.where(below > above, total - lower),
        )
        return (alpha, -dy[self.layout.place], *ends), error <= settings.ADJOINT_ACCEPTED


class _Path(Steps):
    """A batch on its way. A program that is solved or given up stays where it is."""

    def __init__(self, batch: Batch, barrier: float) -> None:
        self._batch, self._barrier = batch, barrier
        data, scales, system = batch.data, batch.scales, batch.system
        self._weight = batch.spans() if barrier else scales.range.expand_as(data.lower)
        # The widening keeps an interior where the bounds leave none.
        width = (data.upper - data.lower).maximum(settings.FIXED_WIDTH * scales.size)
        margin = (settings.WIDENING * width.minimum(scales.range)).minimum(
            settings.NARROW_WIDENING * scales.narrow
        )
        width = width + 2 * margin
        half = width.minimum(scales.size) / 2
        at_lower = data.upper + data.lower >= 0
        near = half.maximum((-data.lower).where(at_lower, data.upper)).minimum(width / 2)
        product = settings.COLD_MU * scales.cost * self._weight
        near = near / (1 + near * data.q[: len(near)].clamp(min=0) * at_lower / product)
        v = torch.zeros_like(data.q)
        v[: len(near)] = (data.lower - margin + near).where(at_lower, data.upper + margin - near)
        s = torch.cat([near.where(at_lower, width - near), (width - near).where(at_lower, near)])
        point = Iterate(v, system.cost, s, torch.zeros_like(system.b), product.repeat(2, 1) / s)
        self._weight = self._weight.repeat(2, 1)
        self._weights_total = self._weight.sum(0)
        super().__init__(system, point, self._weight / self._weights_total, _CORRECTORS)

        self._tolerance = (settings.NARROW_GAP * scales.narrow / scales.range).clamp(
            max=settings.GAP
        ) * scales.price + 1e-3 * barrier
        # A narrow box can set a price, so the rows' residuals must be small beside it in any case.
        narrow = settings.NARROW_RESIDUAL * (scales.size if barrier else scales.narrow)
        self._most = narrow.maximum(settings.ROUNDING * batch.row_unit)
        self._ended = (data.lower - data.upper > 1e-12 * data.lower.abs()).any(0)
        self.solved, self.iterations = torch.zeros_like(self._ended), torch.zeros_like(scales.size)
        self._loosened, self._idle = torch.ones_like(scales.size), torch.zeros_like(scales.size)
        self._least = torch.full_like(scales.size, torch.inf)

    def advance(self) -> bool:
        """Check the iterate, and take a step unless every program has ended."""
        lagging = self._judge(residuals := self._residuals())
        ended, refine = torch.stack([self._ended.all(), lagging.any()]).tolist()
        if ended:
            return False
        self.iterations += ~self._ended
        if not self._barrier:  # Where the bounds leave no interior, the multipliers would run away.
            mu, scales = self._total(self._products) / self._weights_total, self._batch.scales
            self._batch.system.row_shift = (
                settings.ROW_SHIFT_PER_MU * mu / scales.cost.square() * scales.range
            )
        self._factor()
        affine, gap = self._predict(residuals)
        floor = (settings.LEAST_TARGET * self._tolerance).clamp(min=self._barrier)
        floor = floor * self._weights_total
        wanted = (self._share * gap.maximum(floor)).div_(self._products)
        # The second-order term has no place at a barrier.
        wanted.addcmul_(affine.s.mul_(gap > floor if self._barrier else 1), affine.z, value=-1)
        direction = self._direction(wanted, residuals)
        self._correct(direction)
        if refine:
            self._refine(direction, *residuals[1:])
        # Steps go closer to the bounds as the predictor starts to close the gap on its own.
        kept = (gap / self._total(self._products)).clamp(settings.LEAST_KEPT, 1 - TO_BOUNDARY)
        return self._move(direction, 1 - kept, self._ended)

    def _judge(self, residuals: Residuals) -> Tensor:
        """Mark the programs that meet the optimality conditions, and those that have stalled.

        Returns a mask of the others whose rows are further from their tolerance than their gap is.
        """
        batch, (rv, _, rp), z = self._batch, residuals, self.point.z
        boxes = len(z) // 2
        off_path = _largest(self._products / self._weight - self._barrier) / self._tolerance
        dual = (rv + self._system.pull(z)[0]).abs_()
        dual[:boxes].sub_(z[:boxes] + z[boxes:], alpha=1e-12).clamp_(min=0)
        allowed = (settings.PRIMAL_RESIDUAL * batch.row_unit).minimum(self._most / self._loosened)
        errors = [
            off_path,
            _largest(dual / batch.column_unit) / settings.DUAL_RESIDUAL,
            _largest(rp / allowed),
        ]
        error = torch.stack(errors).amax(0)
        self.solved |= ~self._ended & (error <= self._loosened)
        doubled = (4 * self._loosened).clamp(max=settings.ACCEPTABLE)
        self._loosened = doubled.where(off_path <= self._loosened, self._loosened)
        nearer = error <= self._least / 2
        self._least, self._idle = error.where(nearer, self._least), (self._idle + 1) * ~nearer
        self._ended |= self.solved | (self._idle > _PATIENCE)
        return ~self._ended & (errors[2] > off_path)

    def solution(self) -> Point:
        """The iterate; unless smoothed, with each reduced cost on the bound that it presses on."""
        batch, system, (x, _, s, y, z) = self._batch, self._system, self.point
        (sl, su), (zl, zu), boxes = s.tensor_split(2), z.tensor_split(2), len(s) // 2
        if not self._barrier:
            cost = (system.P * x + system.q - system.A.T @ y)[:boxes]
            common = zl.minimum(zu) * ((sl + su) / batch.scales.range).clamp(max=1)
            zl, zu = common + cost.clamp(min=0), common - cost.clamp(max=0)
            x[:boxes].clamp_(batch.data.lower, batch.data.upper)
        return Point(x, -y[batch.layout.place], zl, zu, sl, su)


def _largest(values: Tensor) -> Tensor:
    """Each column's largest magnitude."""
    return values.abs().amax(0) if len(values) else values.sum(0)
