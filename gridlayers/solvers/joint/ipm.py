"""The interior-point method on a standard form: its start, and what its iterates suggest."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gridlayers.solvers.joint.newton import NewtonSystem
from gridlayers.solvers.joint.program import StandardForm
from gridlayers.solvers.joint.steps import Iterate, Steps, total

# The first ``s'z`` is this many times the objective's terms. Far less than that, and the steps jam.
_FIRST_GAP = 3.0
# The dearer a factorisation is beside a solve, the more correctors pay. The most in an iteration
# is the root of its dense work for each variable in this unit, within these limits.
_CORRECTOR_WORK, _LEAST_CORRECTORS, _MOST_CORRECTORS = 6000.0, 3, 6
# A ray is worth checking once what it proves is this many times what it leaves unproved.
_CONVINCING = 1e3
# A point is central once a step would move most of its slacks by the first share, and those that
# move by more than the second get no fewer. It has so many steps for that.
_CENTRED, _UNSETTLED, _CENTRING_STEPS = 1e-7, 1e-5, 30


class Standing(NamedTuple):
    """What an iterate suggests. None of it is proved.

    Attributes:
        objective: At ``v`` and ``c``.
        terms: The sum of its terms without their signs.
        distance: From the optimum: that to what ``y`` would prove, plus the residuals' worth.
        complementarity: ``s'z``, which on the central path is the duality gap.
        investment: What the ``c`` cost above their lower bounds, without signs.
        infeasible: Whether ``y`` looks like a proof that no point is feasible.
        unbounded: Whether the point looks like a ray along which the objective falls.
    """

    objective: float
    terms: float
    distance: float
    complementarity: float
    investment: float
    infeasible: bool
    unbounded: bool


class InteriorPoint(Steps):
    """Takes one step at a time."""

    def __init__(self, system: NewtonSystem, form: StandardForm) -> None:
        self.system, self._constant = system, system.q.new_tensor(form.constant)
        v, c = (torch.tensor(part, device=system.q.device) for part in (form.origin, form.start))
        signed, boxed = system.signed, system.boxed
        width = system.slacks(torch.zeros_like(v), c)[signed : system.local]
        margin = (width / 2).clamp(max=form.reach)
        v[:boxed] = v[:boxed].maximum(margin).minimum(width - margin)
        v[boxed:signed] = v[boxed:signed].clamp(min=form.reach)
        s = system.slacks(v, c)
        work, variables = system.team.total(v.new_tensor([system.work, len(v) + 1])).tolist()
        worth = round(math.sqrt(work / variables / _CORRECTOR_WORK))
        correctors = min(max(worth, _LEAST_CORRECTORS), _MOST_CORRECTORS)
        # One bound on a linking variable stands against those of all periods, so it weighs more.
        periods = float(system.team.total(v.new_tensor(form.scenarios * form.periods)))
        weight = torch.ones_like(s)
        weight[system.local :] = math.sqrt(periods)
        count = total(system, weight).clamp(min=1)
        share, terms = weight / count, self._terms(v, c)
        self._first_terms = terms.where(terms > 0, count)
        z = _FIRST_GAP * self._first_terms * share / s
        super().__init__(system, Iterate(v, c, s, torch.zeros_like(system.b), z), share, correctors)
        self._of_c = slice(system.local, len(s))

    def release(self) -> None:
        """Give up all but the iterate."""
        del self.system, self._system

    def _terms(self, v: Tensor, c: Tensor) -> Tensor:
        system = self.system
        local = (system.q * v).abs_().sum(0) + (system.P * v * v).sum(0) / 2
        return system.team.total(local + (system.cost * c).abs().sum(0))

    def step(self) -> bool:
        """Move to the next iterate, and say whether there is one."""
        if (residuals := self._linearise()) is None:
            return False
        affine, gap = self._predict(residuals)
        wanted = (self._share * gap).div_(self._products).addcmul_(affine.s, affine.z, value=-1)
        direction = self._direction(wanted, residuals)
        self._correct(direction)
        self._refine(direction, *residuals[1:])
        return self._move(direction)

    def reweigh(self, weights: Tensor) -> None:
        """Multiply the weights of each ``c``'s bounds, and of those that move with it.

        The others get the mean of the second kind's factors.
        """
        system, share = self.system, self._share.clone()
        weights = weights / weights[system.owner if system.moving else slice(None)].mean()
        for first in 0, system.signed:
            share[first : first + system.moving] *= weights[system.owner]
        share[self._of_c] *= weights[system.limited]
        self._share = share / self._total(share)

    def centre(self, complementarity: float) -> bool:
        """Move to that point of the central path and factorise there; say whether that worked."""
        target, before = self._share * complementarity, math.inf
        for _ in range(_CENTRING_STEPS):
            if (residuals := self._linearise()) is None:
                return False
            direction = self._direction(target / self._products, residuals)
            # Where rows leave a variable no room, its multipliers never settle, and need not.
            change = torch.cat([direction.s, direction.z]).abs_().clamp_(max=1).square_()
            moved = change.median().nan_to_num(0.0).maximum(change[self._of_c].sum())
            moved = moved.where(change.sum().isfinite(), 1.0)
            most, unsettled = torch.stack([moved, (change > _UNSETTLED**2).sum()]).tolist()
            if most < _CENTRED**2:
                if not 0 < unsettled < before:
                    return self._move(direction)  # Too little to need another factorisation.
                before = unsettled
            self._correct(direction)
            if not self._move(direction):
                return False
        residuals = self._linearise()
        return residuals is not None and bool(self._direction(None, residuals).v.isfinite().all())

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

    def standing(self) -> Standing:
        """Measure the iterate."""
        system, (v, c, s, y, z) = self.system, self.point
        rp, curved = system.b - system.A @ v - system.B @ c, system.P * v
        on_v, on_c = system.A.T @ y, system.B.T @ y
        square, linear = curved @ v / 2, system.q @ v + system.cost @ c
        sums = torch.stack([linear, square, (1 + y.abs()) @ rp.abs(), self._constant])
        linear, square, broken, constant = system.team.total(sums)
        bound, unmet = self._proved(system.q + curved - on_v, system.cost - on_c)
        ray, ray_unmet = self._proved(-on_v, -on_c)
        found = [
            linear + square + constant,
            self._terms(v, c),
            (linear + 2 * square - bound).abs() + broken + unmet,
            self._total(s * z),
            system.team.total(system.cost.abs() @ (c - system.lower).nan_to_num(posinf=0.0)),
            ray - _CONVINCING * ray_unmet,
            -linear - square - _CONVINCING * self._first_terms,
        ]
        *measures, infeasible, unbounded = torch.stack(found).tolist()
        return Standing._make([*measures, infeasible > 0, unbounded > 0])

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
