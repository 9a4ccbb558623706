"""Mehrotra's predictor-corrector method with Gondzio's centrality correctors, on a standard form.

An iterate keeps strictly to all bounds, and need not keep to the rows. The steps follow the central
path, on which each bound's slack times its multiplier is ``mu`` times the bound's weight.

The constants were chosen by iterations and solves on ten networks. Those vary little
around the values below.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gridlayers.solvers.joint.newton import NewtonSystem
from gridlayers.solvers.joint.program import StandardForm

# The first ``s'z`` is this many times the objective's terms. Far less than that, and the steps jam.
_FIRST_GAP = 3.0
# A step goes this share of the way to the nearest boundary.
_TO_BOUNDARY = 0.97
# ``mu`` is multiplied by the square of what the predictor achieves, but by no more than this.
_MOST_CENTRING = 0.2
# A corrector aims at steps that are longer by _REACH, with products within _SPREAD of their mean.
# It is tried at these weights. No more follow once the steps are _LONG, or gain less than _GAIN.
_REACH, _SPREAD, _WEIGHTS, _LONG, _GAIN = 0.45, 5.0, (0.4, 1.0, 2.0), 0.9, 1.02
# The dearer a factorisation is beside a solve, the more correctors pay. The most in an iteration
# is the root of its dense work for each variable in this unit, within these limits.
_CORRECTOR_WORK, _LEAST_CORRECTORS, _MOST_CORRECTORS = 6000.0, 3, 6
# A direction is refined so often at most, while it leaves more than this share of the residual.
_REFINEMENTS, _INACCURATE, _ROUNDING = 2, 0.1, 1e-11
# A ray is worth checking once what it proves is this many times what it leaves unproved.
_CONVINCING = 1e3
# A point is central once a step would move its slacks by this share. It has so many steps for that.
_CENTRED, _CENTRING_STEPS = 1e-7, 30


class Iterate(NamedTuple):
    """A point. ``s`` are the bounds' slacks, and ``z`` their multipliers."""

    v: Tensor
    c: Tensor
    s: Tensor
    y: Tensor
    z: Tensor


class _Direction(NamedTuple):
    """The changes in an iterate; those in ``s`` and ``z`` as shares of them."""

    v: Tensor
    c: Tensor
    s: Tensor
    y: Tensor
    z: Tensor

    def add(self, other: "_Direction", weights: Tensor) -> None:
        """Add another, with one weight for ``v``, ``c`` and ``s`` and one for the rest."""
        for mine, more, side in zip(self, other, (0, 0, 0, 1, 1), strict=True):
            mine.addcmul_(more, weights[side])


class Standing(NamedTuple):
    """What an iterate suggests. None of it is proved.

    Attributes:
        objective: At ``v`` and ``c``.
        terms: The sum of its terms without their signs.
        distance: From the optimum: that to what ``y`` would prove, plus the residuals' worth.
        infeasible: Whether ``y`` looks like a proof that no point is feasible.
        unbounded: Whether the point looks like a ray along which the objective falls.
    """

    objective: float
    terms: float
    distance: float
    infeasible: bool
    unbounded: bool


class InteriorPoint:
    """Takes one step at a time.

    Attributes:
        point: The iterate.
    """

    def __init__(self, system: NewtonSystem, form: StandardForm) -> None:
        self.system, self._constant = system, form.constant
        v, c = (torch.tensor(part, device=system.q.device) for part in (form.origin, form.start))
        signed, boxed = system.signed, system.boxed
        width = system.slacks(torch.zeros_like(v), c)[signed : system.local]
        margin = (width / 2).clamp(max=form.reach)
        v[:boxed] = v[:boxed].maximum(margin).minimum(width - margin)
        v[boxed:signed] = v[boxed:signed].clamp(min=form.reach)
        s = system.slacks(v, c)
        work, variables = system.team.total(v.new_tensor([system.work, len(v) + 1])).tolist()
        worth = round(math.sqrt(work / variables / _CORRECTOR_WORK))
        self._correctors = min(max(worth, _LEAST_CORRECTORS), _MOST_CORRECTORS)
        # One bound on a linking variable stands against those of all periods, so it weighs more.
        periods = float(system.team.total(v.new_tensor(form.scenarios * form.periods)))
        weight = torch.ones_like(s)
        weight[system.local :] = math.sqrt(periods)
        count = self._total(weight).clamp(min=1)
        self._share, terms = weight / count, self._terms(v, c)
        self._first_terms = terms.where(terms > 0, count)
        z = _FIRST_GAP * self._first_terms * self._share / s
        self.point = Iterate(v, c, s, torch.zeros_like(system.b), z)
        self._of_c = slice(system.local, len(s))
        # New vectors of this size cost more than the arithmetic on them.
        self._scratch = torch.empty_like(s), torch.empty_like(s)

    def _total(self, values: Tensor) -> Tensor:
        """A sum over the bounds of all processes."""
        system = self.system
        return system.team.total(values[: None if system.team.leads else system.local].sum(0))

    def _terms(self, v: Tensor, c: Tensor) -> Tensor:
        system = self.system
        local = (system.q * v).abs_().sum(0) + (system.P * v * v).sum(0) / 2
        return system.team.total(local + (system.cost * c).abs().sum(0))

    def step(self) -> bool:
        """Move to the next iterate, and say whether there is one."""
        if (residuals := self._linearise()) is None:
            return False
        (rv, rc, rp), products = residuals, self._products
        total = self._total(products)

        affine = self._direction(None, (rv, rc, rp))
        ratio = self._total(self._products_at(affine, self._lengths(affine.s, affine.z))) / total
        target = self._share * (ratio.square().clamp(max=_MOST_CENTRING) * total)
        wanted = target.div_(products).addcmul_(affine.s, affine.z, value=-1)
        direction = self._direction(wanted, (rv, rc, rp))
        self._correct(direction)
        self._refine(direction, rc, rp)
        return self._move(direction)

    def _linearise(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Factorise at the iterate, and return its residuals; None if that fails."""
        system, (v, c, s, y, z) = self.system, self.point
        if not system.factor(torch.div(z, s, out=self._scratch[0])):
            return None
        self._products, rp = s * z, system.b - system.A @ v - system.B @ c
        return system.A.T @ y - system.q - system.P * v, system.B.T @ y - system.cost, rp

    def _move(self, direction: _Direction) -> bool:
        v, c, s, y, z = self.point
        primal, dual = self._lengths(direction.s, direction.z, _TO_BOUNDARY)
        if not (primal + dual).isfinite():
            return False
        self.point = Iterate(
            v.addcmul(direction.v, primal),
            c.addcmul(direction.c, primal),
            direction.s.mul_(primal).add_(1).mul_(s),
            y.addcmul(direction.y, dual),
            direction.z.mul_(dual).add_(1).mul_(z),
        )
        return True

    @property
    def complementarity(self) -> float:
        """``s'z``, which on the central path is the duality gap."""
        return float(self._total(self.point.s * self.point.z))

    def centre(self, complementarity: float) -> bool:
        """Move to that point of the central path and factorise there; say whether that worked."""
        target = self._share * complementarity
        for _ in range(_CENTRING_STEPS):
            if (residuals := self._linearise()) is None:
                return False
            direction = self._direction(target / self._products, residuals)
            # Where rows leave a variable no room, its multipliers never settle, and need not.
            change = torch.cat([direction.s, direction.z]).abs_().clamp_(max=1).square_()
            if not change.any() or change.median() < _CENTRED**2 > change[self._of_c].sum():
                return self._move(direction)  # That is too little to need another factorisation.
            self._correct(direction)
            if not self._move(direction):
                return False
        return self._linearise() is not None

    def start_from(self, other: Iterate) -> None:
        """Take a point of a program like this one, with each variable as far into its range."""
        system, (v, c, s, y, z) = self.system, other
        boxed, signed, inside = system.boxed, system.signed, self.point.c
        c = c.where((c > system.lower) & (c < system.upper), inside)
        width = system.slacks(torch.zeros_like(v), c)[signed : system.local]
        v = torch.cat([width * s[:boxed] / (s[:boxed] + s[signed : system.local]), v[boxed:]])
        slacks = system.slacks(v, c)
        if (slacks > 0).all():
            self.point = Iterate(v, c, slacks, y, z * s / slacks)

    def response(self, q: Tensor, cost: Tensor, b: Tensor, width: Tensor) -> Iterate:
        """How the point of :meth:`centre` moves if the standard form's vectors do so."""
        system, weight = self.system, self.point.z / self.point.s
        wider = torch.zeros_like(weight)
        wider[system.signed : system.local] = width[: system.boxed]
        on_v, on_c = system.pull(weight * wider)
        dv, dc, ds, dy = system.solve(-q - on_v, -cost - on_c, b)
        return Iterate(dv, dc, ds.add_(wider), dy, -weight * ds)

    def _direction(
        self, wanted: Tensor | None, residuals: tuple[Tensor, Tensor, Tensor] | None = None
    ) -> _Direction:
        """The Newton step that multiplies each ``s z`` by ``wanted``, and ends the residuals.

        Without residuals it is a correction, which adds ``wanted`` to that factor.
        """
        system, point, push = self.system, self.point, self._scratch[0]
        if wanted is not None:
            torch.mul(wanted, point.z, out=push)
        if wanted is None:
            assert residuals is not None
            dv, dc, ds, dy = system.solve(*residuals)
        elif residuals is None:
            dv, dc, ds, dy = system.solve(*system.pull(push), None)
        else:
            (on_v, on_c), (rv, rc, rp) = system.pull(push), residuals
            dv, dc, ds, dy = system.solve(on_v.add_(rv), on_c.add_(rc), rp)
        ds /= point.s
        dz = ds.neg() if wanted is None else wanted.sub_(ds)
        return _Direction(dv, dc, ds, dy, dz if residuals is None else dz.sub_(1))

    def _lengths(self, ds: Tensor, dz: Tensor, share: float = 1.0) -> Tensor:
        """The primal and dual steps of at most one that go a ``share`` of the way to a boundary."""
        return self._reach(_least(ds, dz), share)

    def _reach(self, least: Tensor, share: float = 1.0) -> Tensor:
        return share / self.system.team.gather(least).amin(0).neg().clamp(min=share)

    def _products_at(self, direction: _Direction, lengths: Tensor) -> Tensor:
        """``s z`` after such steps, in the scratch space."""
        primal, dual = self._scratch
        torch.mul(direction.s, lengths[0], out=primal).add_(1).mul_(self._products)
        return primal.addcmul_(primal, torch.mul(direction.z, lengths[1], out=dual))

    def _correct(self, direction: _Direction) -> None:
        """Add directions that even out the products at longer steps.

        As Colombo and Gondzio have it, the primal and the dual part each get the best weight.
        """
        lengths = self._lengths(direction.s, direction.z)
        weights, (primal, dual) = lengths.new_tensor([*_WEIGHTS, 0.0]), self._scratch
        for _ in range(self._correctors):
            if lengths.min() >= _LONG:
                break
            products = self._products_at(direction, (lengths + _REACH).clamp(max=1))
            mean = torch.mul(self._share, self._total(products), out=dual)
            products /= mean
            change = products.clamp(1 / _SPREAD, _SPREAD).sub_(products).clamp_(min=-_SPREAD)
            extra = self._direction(change.mul_(mean).div_(self._products))
            trials = [
                _least(
                    torch.add(direction.s, extra.s, alpha=w, out=primal),
                    torch.add(direction.z, extra.z, alpha=w, out=dual),
                )
                for w in _WEIGHTS
            ]
            best, choice = (
                torch.cat([self._reach(torch.stack(trials)), lengths[None]]).nan_to_num(0.0).max(0)
            )
            direction.add(extra, weights[choice])
            if not best.prod() > _GAIN * lengths.prod():
                break
            lengths = best

    def _refine(self, direction: _Direction, rc: Tensor, rp: Tensor) -> None:
        """Iterative refinement, while the direction's error is not small beside the residuals."""
        system, z = self.system, self.point.z
        for _ in range(_REFINEMENTS):
            error = rp - system.A @ direction.v - system.B @ direction.c
            left, given = system.team.total(torch.stack([error @ error, rp @ rp])).sqrt()
            if left <= (_INACCURATE * given).clamp(min=_ROUNDING):
                break
            on_c = system.pull(z.addcmul(z, direction.z))[1] + rc + system.B.T @ direction.y
            extra = self._direction(None, (torch.zeros_like(direction.v), on_c, error))
            extra.z.add_(1)
            direction.add(extra, error.new_ones(2))

    def standing(self) -> Standing:
        """Measure the iterate."""
        system, (v, c, _, y, _) = self.system, self.point
        rp, curved = system.b - system.A @ v - system.B @ c, system.P * v
        on_v, on_c = system.A.T @ y, system.B.T @ y
        square, linear = curved @ v / 2, system.q @ v + system.cost @ c
        sums = torch.stack([linear, square, (1 + y.abs()) @ rp.abs(), v.new_tensor(self._constant)])
        linear, square, broken, constant = system.team.total(sums)
        bound, unmet = self._proved(system.q + curved - on_v, system.cost - on_c)
        ray, ray_unmet = self._proved(-on_v, -on_c)
        found = [
            linear + square + constant,
            self._terms(v, c),
            (linear + 2 * square - bound).abs() + broken + unmet,
            ray - _CONVINCING * ray_unmet,
            -linear - square - _CONVINCING * self._first_terms,
        ]
        objective, terms, distance, infeasible, unbounded = torch.stack(found).tolist()
        return Standing(objective, terms, distance, infeasible > 0, unbounded > 0)

    def _proved(self, reduced: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The least of the Lagrangian over the bounds, and what was left out to keep it finite."""
        system, (v, c, _, y, _) = self.system, self.point
        boxed, signed = system.boxed, system.signed
        rent = reduced[:signed].clamp(max=0)
        slope = system.team.total(slope + system.by_owner(rent[: system.moving] * system.slope))
        unmet = reduced[signed:].abs() @ (1 + v[signed:].abs())
        unmet -= rent[boxed:] @ (1 + v[boxed:signed])
        value = system.b @ y + rent[:boxed] @ system.width
        value, unmet = system.team.total(torch.stack([value, unmet]))
        corner = system.lower.where(slope > 0, system.upper)
        endless = corner.isinf()
        value = value + slope @ corner.where(~endless, c)
        return value, unmet + slope.abs() @ (endless * (1 + c.abs()))


def _least(*vectors: Tensor) -> Tensor:
    return torch.stack([each.amin(0) if len(each) else each.sum(0) for each in vectors])
