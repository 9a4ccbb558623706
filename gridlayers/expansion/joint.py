"""The joint method: an interior-point method on the dispatch and the capacities together."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from gridlayers.expansion import causes
from gridlayers.expansion.convex import ConvexProblem, DoesNotFit
from gridlayers.expansion.cutting import ACCURACY
from gridlayers.expansion.market import NotAffine
from gridlayers.expansion.prices import Multipliers, priced
from gridlayers.expansion.program import ExtensiveForm, Proof
from gridlayers.expansion.work import Estimate
from gridlayers.grid.table import Array
from gridlayers.layer.builder import SEED_CAPACITY
from gridlayers.problem.files import digest
from gridlayers.solvers import cutoff
from gridlayers.solvers.joint.ipm import InteriorPoint, Standing
from gridlayers.solvers.joint.newton import NewtonSystem, Team, structure_of
from gridlayers.solvers.joint.presolve import Presolve
from gridlayers.solvers.joint.steps import Iterate
from gridlayers.solvers.memory import give_back

# As shares of the objective's terms: a distance from the optimum that is rounding, and one below
# which a lack of progress is put down to rounding too.
_SOLVED, _NEARLY_SOLVED = 1e-10, 1e-7
# So many iterations in a row may fail to halve the distance, before that point and after it.
_PATIENCE, _FINAL_PATIENCE = 30, 3
# Beyond so many bytes the method takes turns with the layer. That lowers the peak, and saves time
# too, since memory is dear the first time that it is touched. Beyond the second figure, it also
# gives back what each step of the set-up has freed.
_LARGE, _HUGE = 3e8, 1.5e9
# The dispatch is tried against the outages within this share of the optimum. Each limit that it
# turns out to need means a new start, so they are best found early.
_SCREENING_GAP = 0.02
# An asset keeps this share more than the iterate's dispatch uses of it.
_SPARE = 0.01
# An asset is not taken for unbuilt if the share of its cost that it fails to recover is below this
# many times the root of the relative gap. A small asset that is built may fail by nearly as much.
_PAYS = 4.0


class _Solver(NamedTuple):
    """All that is large. ``layout`` tells whether a saved iterate belongs to it."""

    form: ExtensiveForm
    presolve: Presolve
    method: InteriorPoint
    place: Array
    layout: str


class JointMethod:
    """Solves a convex problem an iteration at a time. Every rank must make every call.

    Raises:
        DoesNotFit: The problem is not a quadratic program, or needs too much memory.

    Attributes:
        objective: $/h at the iterate, whose dispatch may not yet keep to every constraint.
        distance: An estimate of how far that is from the optimum, $/h.
        bound: The highest that :meth:`prove` has shown.
        magnitude: The objective's terms without their signs, when it last did.
        stalled: Whether further iterations are of no use.
        large: Whether it needs so much memory that the layer should not be held beside it.
    """

    def __init__(self, convex: ConvexProblem, device: torch.device | None = None) -> None:
        self.convex, self._problem = convex, convex.problem
        self._device = device or torch.device("cpu")
        self.objective, self.bound, self.magnitude = math.inf, -math.inf, 0.0
        self._slope, self._scenarios = np.zeros(len(self._problem.decisions)), dict[str, Array]()
        self._limits = np.zeros(0)
        self._restart()
        self._saved: dict[str, Any] = {}
        (estimate := Estimate(convex)).require_memory()
        self.large, self._huge = estimate.memory > _LARGE, estimate.memory > _HUGE
        self._solver  # noqa: B018  (so that a problem that does not fit is refused now)

    @cached_property
    def _solver(self) -> _Solver:
        """With the limits after outages that are on any rank's watchlist."""
        problem, convex = self._problem, self.convex
        if convex.grid.lines.secure:
            problem.watchlist.add(np.concatenate(problem.ranks.gather(problem.watchlist.pairs)))
        self._pairs = problem.watchlist.pairs
        try:
            canonical = convex.canonical()
        except NotAffine as error:
            raise DoesNotFit(error.cause) from None
        form = ExtensiveForm(convex, canonical)
        del canonical
        self._pause()
        presolve = Presolve(form.program, lambda mine: np.max(form.ranks.gather(mine), axis=0))
        self._pause()
        structure = structure_of(standard := presolve.form)
        Estimate(convex, 0, structure, len(standard.q)).require_memory()
        self._pause()
        method = InteriorPoint(
            NewtonSystem(standard, structure, _team(form), self._device), standard
        )
        sizes = [len(part) for part in method.point]
        layout = digest([sizes, f"{np.abs(standard.A.data) @ standard.A.indices:.9g}"])
        self._resume(solver := _Solver(form, presolve, method, structure.place, layout))
        del presolve.form, standard, structure
        self._pause()
        return solver

    def _pause(self) -> None:
        """Between two long pieces of work."""
        cutoff.check()
        if self._huge:
            give_back()

    def _resume(self, solver: _Solver) -> None:
        """Take up the saved iterate. One of another program, or of other ranks, is of no use."""
        saved, self._saved = self._saved, {}
        if all(self._problem.ranks.gather(saved.get("layout") == solver.layout)):
            parts = (torch.as_tensor(part, device=self._device) for part in saved["point"])
            solver.method.point = Iterate(*parts)
        else:
            self._restart()

    def _restart(self) -> None:
        self._least, self._idle, self.stalled, self.distance = math.inf, 0, False, math.inf
        self._best: tuple[float, float, Iterate] | None = None

    def _iterate(self) -> dict[str, Any]:
        if "_solver" not in vars(self):
            return self._saved
        point = [part.numpy(force=True) for part in self._solver.method.point]
        return {"layout": self._solver.layout, "point": point}

    def release(self) -> None:
        """Give up all memory but the iterate's. The rest is made again if it is needed."""
        self._saved = self._iterate()
        vars(self).pop("_solver", None)
        if self._huge:
            give_back()

    def advance(self) -> None:
        """Make an iteration.

        Raises:
            DispatchError: No capacities are feasible.
            GridError: The objective has no least value.
        """
        cutoff.check()
        form, method = self._solver.form, self._solver.method
        moved = method.step()
        self._standing = standing = method.standing()
        self._diagnose(standing)
        self.objective = form.dollars(standing.objective)
        self.distance = form.dollars(standing.distance, difference=True)
        terms = form.dollars(standing.terms, difference=True) + form.unit
        if self.distance < self._least / 2:
            self._least, self._idle = self.distance, 0
        self._idle += 1
        idle = self._idle > (
            _FINAL_PATIENCE if self._least <= _NEARLY_SOLVED * terms else _PATIENCE
        )
        self.stalled = not moved or idle or not self.distance > _SOLVED * terms
        if self._best is None or self.distance < self._best[0]:
            self._best = self.distance, self.objective, method.point
        elif self.stalled:  # At the limit of accuracy the last iterates may have lost some.
            self.distance, self.objective, method.point = self._best
        if self.convex.grid.lines.secure and (self.stalled or self.within(_SCREENING_GAP)):
            self._screen()

    def within(self, gap: float) -> bool:
        """Whether the iterate seems to be within a relative ``gap`` of the optimum."""
        return self.distance < gap * abs(self.objective)

    def run(self, gap: float, deadline: float = math.inf) -> None:
        """Advance to a relative ``gap`` or to the ``deadline``, and prove a bound."""
        while not (self.stalled or self.within(gap)):
            self.advance()
            if self._problem.ranks.past(deadline):
                break
        self.prove()

    def _diagnose(self, standing: Standing) -> None:
        form = self._solver.form
        if standing.infeasible and (proof := self._proof(*self._point(), ray=True)).bound > 0:
            raise causes.infeasible(self.convex, form, proof)
        if standing.unbounded:
            x, c = self._point(ray=True)
            if form.is_ray(x, c):
                raise causes.unbounded(self.convex, form, x, c)

    def _screen(self) -> None:
        """Put the limits after outages that the iterate's dispatch breaks on the watchlist."""
        form, (x, c) = self._solver.form, self._point()
        model, dispatch = form.model, torch.from_numpy(form.dispatch(x, c))
        if model.security is not None:
            inputs = model.reader.read(
                form.batch, self.convex.capacities(form.sizes(c)), model.extras
            )
            solved = torch.ones(len(dispatch), dtype=torch.bool)
            values = model.values(form.positions, dispatch)
            model.security.check(values, solved, inputs, self._problem.watchlist)
            self.secured()

    def secured(self) -> bool:
        """Whether the program has all limits on the watchlist. If not, it begins again."""
        problem = self._problem
        if not any(problem.ranks.gather(len(problem.watchlist.pairs) > len(self._pairs))):
            return True
        vars(self).pop("_solver", None)
        self._saved = {}
        self._restart()
        return False

    def _point(self, ray: bool = False) -> tuple[Array, Array]:
        v, c = (part.numpy(force=True) for part in self._solver.method.point[:2])
        return self._solver.presolve.primal(v, c, ray)

    def _proof(self, x: Array, c: Array, ray: bool = False) -> Proof:
        form, presolve, method, place, _ = self._solver
        y = method.point.y.numpy(force=True)[place]
        return form.proof(x, c, presolve.dual(y, None if ray else x), ray)

    def prove(self) -> None:
        """Check the iterate's multipliers, and keep them if they raise the :attr:`bound`."""
        form, (x, c) = self._solver.form, self._point()
        proof, self.magnitude = self._proof(x, c), form.magnitude(x, c)
        if proof.bound > self.bound:
            self.bound, self._slope, self._limits = proof.bound, proof.slope, proof.limits
            mine = priced(form.model, form.positions, form.inputs, proof.y)
            shares = form.ranks.gather(mine)
            self._scenarios = {key: np.concatenate([each[key] for each in shares]) for key in mine}

    @property
    def error(self) -> float:
        """How far off the layer's objective may be near the optimum, $/h."""
        return ACCURACY * (self.magnitude + 1)

    @property
    def lowered(self) -> float:
        """A bound on what the layer finds too, which gives unbuilt assets a free seed capacity."""
        seeds = SEED_CAPACITY * float(np.abs(self._problem.decisions.cost).sum())
        return self.bound - self.error - seeds

    def multipliers(self) -> Multipliers | None:
        """Those that proved the bound, if any have."""
        return Multipliers(self._scenarios, self._limits) if self._scenarios else None

    def sizes(self) -> Array:
        """The iterate's capacities, less what its dispatch leaves well unused."""
        form, decisions, (x, c) = self._solver.form, self._problem.decisions, self._point()
        sizes = form.sizes(c)
        needed = (sizes - form.unused(x, c) - decisions.lower) * (1 + _SPARE) + decisions.lower
        return decisions.allowed(np.where(decisions.cost >= 0, np.minimum(sizes, needed), sizes))

    def conclude(self) -> Array:
        """Prove a bound and return :meth:`sizes`. A large problem then gives up its memory."""
        try:
            if self.large:  # The check needs room, and no factorisation.
                self._solver.method.release()
            self.prove()
            return self.sizes()
        finally:
            if self.large:
                self.release()

    def interrupted(self) -> list[Array]:
        """The iterate's capacities if they are at hand, found without any other rank."""
        if "_solver" not in vars(self) or math.isinf(self.distance):
            return []
        if self._solver.form.ranks.size > 1:
            return [self._solver.form.sizes(self._point()[1])]
        return [self.conclude()]

    def purified(self, sizes: Array) -> Array:
        """Interior ``sizes``, with the assets that seem to belong at a bound moved to it.

        At the optimum either the distance from a bound or the reduced cost is zero. The smaller of
        the two, each as a share of its natural size, is taken to be that one.
        """
        decisions, slope = self._problem.decisions, self._slope
        unpaid = np.abs(slope) / np.maximum(np.abs(decisions.cost), np.abs(slope)).clip(1e-300)
        end = np.where(slope > 0, decisions.lower, decisions.upper)
        least = min(_PAYS * math.sqrt(self.distance / (self.magnitude + self.error)), 0.5)
        settled = unpaid > np.maximum(np.abs(sizes - end) / decisions.scale, least)
        moved, extra = (
            np.where(settled, end, sizes),
            np.where(settled, 0.0, sizes - decisions.lower),
        )
        # The dispatch may have leant on what is taken away, so the other assets get its money.
        saved, spent = decisions.cost @ (sizes - moved), decisions.cost.clip(0) @ extra
        return decisions.allowed(moved + extra * (max(saved, 0.0) / spent if spent > 0 else 0.0))

    def state_dict(self, finished: bool) -> dict[str, Any]:
        """What it has proved; and unless it is ``finished``, every rank's iterate."""
        state = {name: getattr(self, name) for name in _STATE}
        return state | {"iterates": [] if finished else self._problem.ranks.gather(self._iterate())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`. With another number of ranks, begin again."""
        problem, solver = self._problem, vars(self).get("_solver")
        for name in _STATE:
            setattr(self, name, state[name])
        if not state["iterates"]:
            return
        same = len(state["iterates"]) == problem.ranks.size
        self._saved = state["iterates"][problem.ranks.rank] if same else {}
        if solver is not None and not len(problem.watchlist.pairs):
            self._resume(solver)
        else:
            vars(self).pop("_solver", None)


_STATE = (
    *("objective", "distance", "bound", "magnitude", "stalled"),
    *("_slope", "_scenarios", "_limits", "_least", "_idle"),
)


def _team(form: ExtensiveForm) -> Team:
    ranks = form.ranks

    def gather(tensor: torch.Tensor) -> torch.Tensor:
        parts = np.stack(ranks.gather(tensor.numpy(force=True)))
        return torch.as_tensor(parts, device=tensor.device)

    return Team(gather, ranks.rank == 0) if ranks.size > 1 else Team()
