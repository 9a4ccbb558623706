"""AC lines and transformers under the DC power-flow approximation.

Flows are expressions of the angles, not variables, which keeps the solver's system small.
"""

import warnings
from collections.abc import Mapping

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gridlayers.errors import GridWarning
from gridlayers.grid.components import LEAST_LIMIT
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.layer.builder import SEED_CAPACITY, Builder, constant, picker
from gridlayers.layer.inputs import Inputs
from gridlayers.solvers.frontend import Square


class Islands:
    """Which buses the built lines connect."""

    def __init__(self, grid: Grid) -> None:
        lines = grid.lines
        self.ends = grid.buses.index(lines.bus0), grid.buses.index(lines.bus1)
        self._count, self._active = len(grid.buses), lines.active
        self._rigid = np.isinf(lines.reference)
        self._last = self._find(self._built(lines.lower[None]))
        # Lines that a plan can leave unbuilt between two islands.
        self.may_join = self._last[2][0]

    def _built(self, capacity: Array) -> Array:
        return self._active & (self._rigid | (capacity > 0))

    def _find(self, built: Array) -> tuple[Array, Array, Array]:
        """``built`` and the masks of :meth:`at`, from one graph that holds all its rows."""
        (first, second), count = self.ends, self._count
        row, line = np.nonzero(built)
        edges = (np.ones(len(row)), (row * count + first[line], row * count + second[line]))
        graph = sp.csr_array(edges, shape=(len(built) * count,) * 2)
        island = connected_components(graph, directed=False)[1].reshape(-1, count)
        reference = np.zeros(island.shape, dtype=bool)
        reference.flat[np.unique(island, return_index=True)[1]] = True
        return built, reference, self._active & (island[:, first] != island[:, second])

    def at(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Masks ``[., 1, n]`` of each island's first bus, and of unbuilt lines between islands."""
        capacity, found = inputs.capacities["lines"], self._last
        built = self._built(capacity.numpy(force=True)[:, 0])
        if not np.array_equal(built, found[0]):
            found = self._last = self._find(built)
        reference, joining = (torch.from_numpy(mask[:, None]).to(capacity) for mask in found[1:])
        return reference, joining


def add_lines(model: Builder) -> None:
    """Add ``angle`` and the flows it drives, with their limits."""
    lines = model.grid.lines
    if not lines.active.any():
        return
    islands = Islands(model.grid)
    angle = model.variable("angle", model.grid.buses)
    difference = angle @ (model.incidence(lines.bus0) - model.incidence(lines.bus1)).T
    capacity = model.capacity(lines, seeded=False)
    rigid = np.isinf(lines.reference)
    per_mw, always = constant(1 / lines.reference), constant(rigid & lines.active)
    nominal = constant(lines.susceptance)

    def size(inputs: Inputs) -> Tensor:
        """Capacity relative to the reference capacity."""
        return torch.addcmul(always(inputs), capacity(inputs), per_mw(inputs))

    def susceptance(inputs: Inputs) -> Tensor:
        value = nominal(inputs) * size(inputs)
        if model.pure or not islands.may_join.any():
            return value
        # Between islands the angle difference is arbitrary; the seed flow gives the gradient.
        return value * (1 - islands.at(inputs)[1])

    flow = cp.multiply(model.parameter("susceptance", susceptance), difference)
    shifted = len(model.used("line_phase_shift")) > 0
    if shifted:
        flow -= model.parameter("shift_flow", lambda i: susceptance(i) * i["line_phase_shift"])
    _limit_flow(model, flow)
    _limit_angles(model, difference)
    if not model.pure:
        flow = flow + _seed_flow(model, islands) if islands.may_join.any() else flow
        _fix_reference_angles(model, angle, islands)
    model.expressions["flow"] = flow
    model.inject(lines.bus0, -flow)
    model.inject(lines.bus1, flow)
    first, second = (picker(end, len(model.grid.buses)) for end in islands.ends)

    def flow_output(values: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
        across = first(values["angle"]) - second(values["angle"])
        power = susceptance(inputs) * (across - inputs["line_phase_shift"] if shifted else across)
        if "seed_flow" in values:
            return power + (values["seed_flow"] - values["seed_flow"].detach())
        return power

    model.outputs["flow"] = flow_output


def _limit_flow(model: Builder, flow: cp.Expression) -> None:
    lines = model.grid.lines
    columns = np.intersect1d(
        model.limited(lines, "line_availability"), np.flatnonzero(lines.active)
    )
    if not len(columns):
        return
    capacity, pick = model.capacity(lines, seeded=False), picker(columns, len(lines))
    least = constant(np.where(np.isinf(lines.reference) | model.pure, 0, LEAST_LIMIT)[columns])

    def limit(inputs: Inputs) -> Tensor:
        value = pick(capacity(inputs))
        return pick(inputs["line_availability"]) * value.where(
            value >= least(inputs), least(inputs)
        )

    most = model.parameter("flow_max", limit)
    model.constrain("flow_min", pick(flow) >= -most, lines, columns)
    model.constrain("flow_max", pick(flow) <= most, lines, columns)


def _limit_angles(model: Builder, difference: cp.Expression) -> None:
    lines = model.grid.lines
    capacity, rigid = model.capacity(lines, seeded=False), constant(np.isinf(lines.reference))
    per_mw = constant(1 / lines.reference)

    def gate(inputs: Inputs) -> Tensor:
        """Positive while a line is built and zero otherwise; affine in a pure model."""
        size = torch.addcmul(rigid(inputs), capacity(inputs), per_mw(inputs))
        return size if model.pure else (size > 0).to(size)

    if np.isinf(lines.min_angle).all() and np.isinf(lines.max_angle).all():
        return
    built = model.parameter("line_built", gate, varies=True)
    gated = cp.multiply(built, difference)
    for name, bound, sign in (
        ("angle_min", lines.min_angle, -1),
        ("angle_max", lines.max_angle, 1),
    ):
        columns = np.flatnonzero(np.isfinite(bound) & lines.active)
        if len(columns):
            pick = picker(columns, len(lines))
            most = cp.multiply(sign * bound[None, columns], pick(built))
            most = most if model.pure else most + 1 - pick(built)
            model.constrain(name, sign * pick(gated) <= most, lines, columns)


def _seed_flow(model: Builder, islands: Islands) -> cp.Expression:
    """Let an unbuilt line between two islands trade like a link of the seed capacity."""
    lines = model.grid.lines
    columns = np.flatnonzero(islands.may_join)
    pick = picker(columns, len(lines))
    seed = model.variable("seed_flow", lines, columns)

    def limit(inputs: Inputs) -> Tensor:
        share = pick(inputs["line_availability"]).nan_to_num(posinf=1.0)
        return (
            share * pick(islands.at(inputs)[1]) * (pick(inputs.capacities["lines"]) + SEED_CAPACITY)
        )

    most = model.parameter("seed_flow_max", limit)
    model.constrain("seed_flow_min", seed >= -most, lines, columns)
    model.constrain("seed_flow_max", seed <= most, lines, columns)
    return seed @ sp.eye_array(len(lines), format="csr")[columns]


def _fix_reference_angles(model: Builder, angle: cp.Variable, islands: Islands) -> None:
    """Penalise one angle per island. Shifting an island's angles is free, so it becomes zero."""
    lines, scale = model.grid.lines, model.typical_price * model.typical_power

    def weight(inputs: Inputs) -> Tensor:
        reference, joining = islands.at(inputs)
        unseeded = joining.numpy(force=True).any(axis=(0, 1)) & ~islands.may_join
        if unseeded.any() and inputs.capacities["lines"].requires_grad:
            warnings.warn(
                f"{lines.describe(int(unseeded.argmax()))} is at zero, below its least capacity, "
                "and splits the grid, so its own gradient is meaningless; make it extendable "
                "with min_capacity=0 to get the one-sided derivative",
                GridWarning,
                stacklevel=2,
            )
        return scale * reference

    reference = model.parameter("reference_bus", weight, nonneg=True, varies=True)
    model.squares.append(Square(angle, reference, penalty=True))
