"""The steps of Mehrotra's predictor-corrector method, with Gondzio's centrality correctors.

An iterate keeps strictly to all bounds, and need not keep to the rows. The steps follow the central
path, on which each bound's slack times its multiplier is ``mu`` times the bound's weight.

Every vector may have a second axis, for independent programs of one structure. Each of those takes
steps of its own length.

The constants were chosen by iterations and solves on ten networks. Those vary little
around the values below.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gridlayers.solvers.joint.newton import MOST_SHARE, Team
from gridlayers.solvers.joint.sparse import Sparse

# A step goes this share of the way to the nearest boundary.
TO_BOUNDARY = 0.97
# ``mu`` is multiplied by the square of what the predictor achieves, but by no more than this.
_MOST_CENTRING = 0.2
# A corrector aims at steps that are longer by _REACH, with products within _SPREAD of their mean.
# It is tried at these weights. No more follow once the steps are _LONG, or gain less than _GAIN.
_REACH, _SPREAD, _WEIGHTS, _LONG, _GAIN = 0.45, 5.0, (0.4, 1.0, 2.0), 0.9, 1.02
# A direction is refined so often at most, while it leaves more than this share of the residual.
_REFINEMENTS, _INACCURATE, _ROUNDING = 2, 0.1, 1e-11

Residuals = tuple[Tensor, Tensor, Tensor]


class System(Protocol):
    """A program's data and its Newton system; see :class:`NewtonSystem`."""

    q: Tensor
    P: Tensor
    A: Sparse
    B: Sparse
    b: Tensor
    cost: Tensor
    team: Team
    local: int
    share: Tensor
    peeks: bool

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor]: ...

    def factor(self, w: Tensor) -> bool: ...

    def solve(self, rv: Tensor, rc: Tensor, rp: Tensor | None) -> tuple[Tensor, ...]: ...


class Iterate(NamedTuple):
    """A point. ``s`` are the bounds' slacks, and ``z`` their multipliers."""

    v: Tensor
    c: Tensor
    s: Tensor
    y: Tensor
    z: Tensor


class Direction(NamedTuple):
    """The changes in an iterate; those in ``s`` and ``z`` as shares of them."""

    v: Tensor
    c: Tensor
    s: Tensor
    y: Tensor
    z: Tensor

    def add(self, other: "Direction", weights: Tensor) -> None:
        """Add another, with one weight for ``v``, ``c`` and ``s`` and one for the rest."""
        for mine, more, side in zip(self, other, (0, 0, 0, 1, 1), strict=True):
            mine.addcmul_(more, weights[side])


class Steps:
    """Moves a point along the central path.

    Args:
        share: Each bound's weight; they add up to one.
        correctors: The most in an iteration. A system that does not peek takes them all.

    Attributes:
        point: The iterate.
    """

    def __init__(self, system: System, point: Iterate, share: Tensor, correctors: int) -> None:
        self._system, self.point, self._share, self._correctors = system, point, share, correctors
        self._weights = share.new_tensor([*_WEIGHTS, 0.0])
        # New vectors of this size cost more than the arithmetic on them.
        self._scratch = torch.empty_like(point.s), torch.empty_like(point.s)

    def _total(self, values: Tensor) -> Tensor:
        return total(self._system, values)

    def _residuals(self) -> Residuals:
        """Those of the dual rows of ``v`` and ``c`` without the bounds' part, and of the rows."""
        system, (v, c, s, y, z) = self._system, self.point
        self._products, rp = s * z, system.b - system.A @ v - system.B @ c
        return system.A.T @ y - system.q - system.P * v, system.B.T @ y - system.cost, rp

    def _factor(self) -> bool:
        return self._system.factor(torch.div(self.point.z, self.point.s, out=self._scratch[0]))

    def _linearise(self) -> Residuals | None:
        """Factorise at the iterate, and return its residuals; None if that is seen to fail."""
        return self._residuals() if self._factor() else None

    def _predict(self, residuals: Residuals) -> tuple[Direction, Tensor]:
        """The affine direction, and the ``s'z`` that the step should aim at."""
        affine, now = self._direction(None, residuals), self._total(self._products)
        ratio = self._total(self._products_at(affine, self._lengths(affine.s, affine.z))) / now
        return affine, ratio.square().clamp(max=_MOST_CENTRING) * now

    def _move(
        self, direction: Direction, share: Tensor | float = TO_BOUNDARY, held: Tensor | None = None
    ) -> bool:
        """Step a ``share`` of the way to the boundary, but in the programs that are ``held``.

        A direction that is not finite is not taken. Returns False if that is seen.
        """
        system, (v, c, s, y, z) = self._system, self.point
        lengths = self._lengths(direction.s, direction.z, share)
        sound = lengths.sum(0).isfinite()
        if not system.peeks:
            system.share = system.share.where(sound, system.share * 100).clamp(max=MOST_SHARE)
            lengths = lengths.where(sound if held is None else sound & ~held, 0.0)
            for part in direction:
                part.nan_to_num_(0.0, 0.0, 0.0)
        elif not sound:
            return False
        primal, dual = lengths
        self.point = Iterate(
            v.addcmul(direction.v, primal),
            c.addcmul(direction.c, primal),
            direction.s.mul_(primal).add_(1).mul_(s),
            y.addcmul(direction.y, dual),
            direction.z.mul_(dual).add_(1).mul_(z),
        )
        return True

    def _direction(self, wanted: Tensor | None, residuals: Residuals | None = None) -> Direction:
        """The Newton step that multiplies each ``s z`` by ``wanted``, and ends the residuals.

        Without residuals it is a correction, which adds ``wanted`` to that factor.
        """
        system, point, push = self._system, self.point, self._scratch[0]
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
        return Direction(dv, dc, ds, dy, dz if residuals is None else dz.sub_(1))

    def _lengths(self, ds: Tensor, dz: Tensor, share: Tensor | float = 1.0) -> Tensor:
        """The primal and dual steps of at most one that go a ``share`` of the way to a boundary."""
        return self._reach(_least(ds, dz), share)

    def _reach(self, least: Tensor, share: Tensor | float = 1.0) -> Tensor:
        return share / self._system.team.gather(least).amin(0).neg().clamp(min=share)

    def _products_at(self, direction: Direction, lengths: Tensor) -> Tensor:
        """``s z`` after such steps, in the scratch space."""
        primal, dual = self._scratch
        torch.mul(direction.s, lengths[0], out=primal).add_(1).mul_(self._products)
        return primal.addcmul_(primal, torch.mul(direction.z, lengths[1], out=dual))

    def _correct(self, direction: Direction) -> None:
        """Add directions that even out the products at longer steps.

        As Colombo and Gondzio have it, the primal and the dual part each get the best weight.
        """
        lengths = self._lengths(direction.s, direction.z)
        peeks, (primal, dual) = self._system.peeks, self._scratch
        for _ in range(self._correctors):
            if peeks and lengths.min() >= _LONG:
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
            direction.add(extra, self._weights[choice])
            if peeks and not best.prod() > _GAIN * lengths.prod():
                break
            lengths = best

    def _refine(self, direction: Direction, rc: Tensor, rp: Tensor) -> None:
        """Iterative refinement, while the direction's error is not small beside the residuals."""
        system, z = self._system, self.point.z
        for _ in range(_REFINEMENTS if system.peeks else 1):
            error = rp - system.A @ direction.v - system.B @ direction.c
            if system.peeks:
                left, given = system.team.total(torch.stack([error @ error, rp @ rp])).sqrt()
                if left <= (_INACCURATE * given).clamp(min=_ROUNDING):
                    break
            on_c = system.pull(z.addcmul(z, direction.z))[1] + rc + system.B.T @ direction.y
            extra = self._direction(None, (torch.zeros_like(direction.v), on_c, error))
            extra.z.add_(1)
            direction.add(extra, error.new_ones(2))


def total(system: System, values: Tensor) -> Tensor:
    """A sum over the bounds of all processes."""
    return system.team.total(values[: None if system.team.leads else system.local].sum(0))


def _least(*vectors: Tensor) -> Tensor:
    return torch.stack([each.amin(0) if len(each) else each.sum(0) for each in vectors])
