"""The expansion layer."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.expansion.autograd import BatchProblem, Solved
from gridlayers.expansion.causes import Infeasible, Unbounded
from gridlayers.expansion.convex import DoesNotFit, exactly_convex
from gridlayers.expansion.market import Canonical, NotAffine
from gridlayers.expansion.prices import mean_prices
from gridlayers.expansion.result import Expansion, dispatch_of, referenced_angles
from gridlayers.expansion.smoothed import SmoothedMethod, Start
from gridlayers.expansion.terms import Terms, TermsReader
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.layer.custom import Device
from gridlayers.layer.energy import shadow_prices
from gridlayers.layer.layer import check_arguments
from gridlayers.layer.reading import Reading
from gridlayers.losses.algebra import market_loss
from gridlayers.names import stable_name
from gridlayers.problem.decisions import Expand
from gridlayers.problem.problem import Problem
from gridlayers.solvers.interface import Statistics, Status
from gridlayers.solvers.precision import has_float64

# Values are taken within this share of the optimum.
_GAP = 1e-8
# What is derived from the constructor's arguments, and made again instead of being pickled.
_DERIVED = ("_convex", "_terms", "_compiled", "_starts")

ByKind = Mapping[str, Any] | None


@stable_name
class ExpansionLayer(nn.Module):
    """The least-cost build for a batch of scenarios, differentiable in all that it depends on.

    ``layer(batch, capital_cost=...)`` returns an :class:`Expansion`; see :meth:`forward`. The
    problem must be convex, so a line in a loop can be free only if its reactance is fixed.

    Args:
        grid, periods, inputs, devices: As for :class:`DispatchLayer`.
        expand: As for :class:`Capacities`.
        smoothing: A linear program's capacities move in steps. Their derivatives are therefore
            those of the point of the central path whose duality gap is this share of the
            investment. Values and the objective's gradient stay exact. It may be changed later.
        warm_start: Start from the last call's solution.
        on_failure: ``"raise"`` an error for a problem with no solution, or ``"mask"`` it: its
            results and gradients are zero and its ``status`` says why.

    Attributes:
        statistics: Counts of scenarios, iterations and warm starts since the layer was built.

    Example:
        >>> import gridlayers as gl, torch
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> cost = torch.tensor([10.0], requires_grad=True)
        >>> built = gl.ExpansionLayer(grid)({}, capital_cost={"generators": cost})
        >>> built.objective.backward()
        >>> round(built.capacities["generators"].item()), round(cost.grad.item())
        (60, 60)
    """

    def __init__(
        self,
        grid: Grid,
        periods: int = 1,
        *,
        expand: Expand = None,
        inputs: Iterable[str] = (),
        smoothing: float = 0.025,
        warm_start: bool = True,
        devices: Iterable[Device] = (),
        on_failure: Literal["raise", "mask"] = "raise",
    ) -> None:
        super().__init__()
        check_arguments(grid, on_failure)
        self.grid, self.periods, self.expand, self.inputs = grid, periods, expand, inputs
        self.devices, self.warm_start, self.on_failure = tuple(devices), warm_start, on_failure
        self.smoothing, self.statistics = smoothing, Statistics()
        self._build()
        self._compiled.model.reader.warn_of_surprises()

    def _build(self) -> None:
        grid, lines = self.grid, self.grid.lines
        with warnings.catch_warnings(), torch.inference_mode(False), torch.device("cpu"):
            warnings.simplefilter("ignore", GridWarning)  # No call need use these scenarios.
            scenarios = ScenarioDataset(grid, self.periods)
            problem = Problem(grid, market_loss(grid), scenarios, self.expand, devices=self.devices)
        if isinstance(convex := exactly_convex(problem), str):
            raise GridError(f"an ExpansionLayer needs a convex problem, but {convex}")
        self._convex, self._starts = convex, dict[int, Start]()
        unchangeable = np.isfinite(lines.reference) & ~problem.free_lines
        self._terms = TermsReader(grid, problem.decisions, unchangeable)
        self._compiled = self._compile()
        self.periods, self.expand = scenarios.periods, problem.expand
        self.inputs = self._compiled.model.reader.asked

    def _compile(self) -> Canonical:
        convex, pairs = self._convex, self._convex.problem.watchlist.pairs
        try:
            canonical = Canonical(convex.grid, self.periods, self.devices, pairs, self.inputs)
        except NotAffine as error:
            raise _refusal(error.cause) from None
        if "angle" in (model := canonical.model).variables:
            model.outputs["angle"] = partial(referenced_angles, model)
        return canonical

    def _current(self) -> Canonical:
        """The model with the limits after all outages that have been found to matter."""
        if self._compiled.model.pairs is not self._convex.problem.watchlist.pairs:
            self._compiled = self._compile()
        return self._compiled

    @property
    def smoothing(self) -> float:
        """See the class's arguments."""
        return self._smoothing

    @smoothing.setter
    def smoothing(self, value: float) -> None:
        if not (isinstance(value, int | float) and math.isfinite(value) and value > 0):
            raise GridError(f"smoothing is {value!r}; it must be a positive number")
        self._smoothing = float(value)

    def reset_warm_starts(self) -> None:
        """Forget earlier solutions."""
        self._starts.clear()

    def forward(
        self,
        batch: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        capital_cost: ByKind = None,
        min_capacity: ByKind = None,
        max_capacity: ByKind = None,
        limits: Mapping[str, Any] | None = None,
    ) -> Expansion:
        """Find the one build that serves all of a batch's scenarios at least cost.

        For ``P`` independent problems, give a list of batches, or give some other arguments a
        first axis of that length, or both. What is left out keeps the grid's value.

        Args:
            batch: As for :class:`DispatchLayer`.
            capital_cost, min_capacity, max_capacity: ``{kind: [n]}`` over all assets of a kind, in
                the grid's units. The entries of assets that are not free are not read.
            limits: The ends of the grid's limits on capacity, by labels such as ``"budget max"``.

        Returns:
            An :class:`Expansion`.
        """
        several = isinstance(batch, list | tuple)
        batches: list[Any] = list(batch) if several else [batch]
        with torch.device("cpu"):
            reading = Reading()
            if several:
                reading.take("the list of batches", np.zeros(len(batches)), ())
            by_asset = {"min_capacity": min_capacity, "max_capacity": max_capacity}
            terms = self._terms.read(reading, limits, capital_cost=capital_cost, **by_asset)
            parts = [
                self._expand(number, batches[number % len(batches)], each, reading)
                for number, each in enumerate(terms)
            ]
        return parts[0] if reading.size is None else Expansion._stacked(parts)

    def _expand(self, number: int, batch: Any, terms: Terms, reading: Reading) -> Expansion:
        model, masks = self._current().model, self.on_failure == "mask"
        inputs = model.reader.read(batch, None, model.extras, masks)
        given = [value for value in batch.values() if isinstance(value, Tensor)]
        wanted = torch.is_grad_enabled() and any(each.requires_grad for each in (*given, *terms))
        reading.note(each for key, each in batch.items() if key not in ("weight", "scenario"))
        solved, status = None, Status.FAILED
        if inputs.invalid is None:
            decisions, lengths = self._terms.decisions(terms)
            convex = BatchProblem(self._convex, batch, inputs, decisions, self._current)
            solved, status = self._solve(number, convex, lengths, wanted, reading.device)
        self.statistics.scenarios += inputs.size
        self.statistics.unsolved += inputs.size * (solved is None)

        canonical = self._current()
        if solved is None:  # Zeros, through which a backward pass still runs.
            leaves = [each for each in (*given, *terms) if each.requires_grad]
            zero = sum((each.flatten()[:0].sum().cpu().double() for each in leaves), _zero())
            pattern, count = canonical.pattern, inputs.size
            shapes = (count, pattern.variables), terms.cost.shape, (count, pattern.rows)
            objective, x, sizes, y, prices = (
                zero.expand(shape) for shape in ((), *shapes, terms.most.shape)
            )
        else:
            objective, x, sizes, y, prices = solved.outputs(terms, batch)
        model, place = canonical.model, self._convex.capacities
        inputs = model.reader.read(batch, place(sizes), model.extras, masks)
        inputs = dataclasses.replace(inputs, dtype=reading.dtype, device=reading.device)
        dispatch = dispatch_of(canonical, inputs, x, y, status)

        def returned(tensor: Tensor) -> Tensor:
            tensor = tensor if solved else tensor.nan_to_num(posinf=0.0) * 0
            return tensor.to(inputs.dtype).to(inputs.device, copy=True)

        def by_kind(sizes: Tensor) -> dict[str, Tensor]:
            return {kind: returned(each) for kind, each in place(sizes).items()}

        central = torch.tensor(solved.central.point.sizes) if solved and solved.central else sizes
        of_capacity = dict(zip(self._terms.labels, returned(prices).unbind(), strict=True))
        of_energy = shadow_prices(dispatch.grid, dispatch.duals)
        return Expansion(
            capacities=by_kind(sizes),
            objective=returned(objective),
            bound=returned(_zero() + (solved.bound if solved else 0.0)),
            dispatch=dispatch,
            long_run_prices=dispatch.price,
            limit_prices=mean_prices(dispatch.grid, of_energy, inputs.weight, inputs) | of_capacity,
            smoothed_capacities=by_kind(central + (sizes - sizes.detach())) if wanted else None,
            status=torch.tensor(int(status), device=inputs.device),
        )

    def _solve(
        self, number: int, convex: BatchProblem, lengths: Any, central: bool, device: torch.device
    ) -> tuple[Solved | None, Status]:
        start = self._starts.get(number) if self.warm_start else None
        device = device if has_float64(device) else torch.device("cpu")
        try:
            with torch.inference_mode(False), torch.no_grad():
                method = SmoothedMethod(convex, self._smoothing, start, device)
                solved = Solved(method, _GAP, lengths, central)
        except DoesNotFit as error:
            raise _refusal(error.cause) from None
        except (DispatchError, Unbounded) as error:
            if self.on_failure == "raise":
                raise
            return None, Status.INFEASIBLE if isinstance(error, Infeasible) else Status.FAILED
        self._starts[number] = method.start
        self.statistics.iterations += method.iterations
        self.statistics.warm_starts += len(convex.scenarios) * method.warm
        return solved, Status.SOLVED

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build()

    def extra_repr(self) -> str:
        inputs = f", inputs={list(self.inputs)}" if self.inputs else ""
        return f"{self.grid!r}, periods={self.periods}, smoothing={self.smoothing:g}{inputs}"


def _zero() -> Tensor:
    return torch.zeros((), dtype=torch.float64)


def _refusal(cause: str) -> GridError:
    return GridError(f"an ExpansionLayer cannot take this problem: {cause}")
