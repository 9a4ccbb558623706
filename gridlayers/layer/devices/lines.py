"""AC lines and transformers under the DC power-flow approximation.

Flows are expressions of the angles, not variables, which keeps the solver's system small.
"""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from torch import Tensor

from gridlayers.grid.components import LEAST_LIMIT
from gridlayers.grid.table import Array
from gridlayers.layer.builder import SEED_CAPACITY, Builder, Formula, constant, finite, once, picker
from gridlayers.layer.devices.islands import Islands
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.security.limits import Security, is_secure
from gridlayers.solvers.autograd.frontend import Square


def add_lines(model: Builder, pairs: Array) -> Security | None:
    """Add ``angle`` and the flows it drives, with their limits.

    On a secure grid those include the limits of some ``pairs`` of an outage and a line.
    """
    lines = model.grid.lines
    if not lines.active.any():
        return None
    islands, size = Islands(model), _relative_size(model)
    angle = model.variable("angle", model.grid.buses)
    difference = angle @ (model.incidence(lines.bus0) - model.incidence(lines.bus1)).T
    may_split = not model.pure and (islands.may_join.any() or model.switchable(lines))

    capacity, rigid = model.capacity(lines, seeded=False), np.isinf(lines.reference).any()
    nominal = model.folded(lambda i: i["line_susceptance"].nan_to_num(posinf=0.0, neginf=0.0))
    per_mw = model.folded(lambda i: nominal(i) / i["line_reference_capacity"])

    @once
    def susceptance(inputs: Inputs) -> Tensor:
        value = nominal(inputs) * size(inputs) if rigid else per_mw(inputs) * capacity(inputs)
        # Between islands the angle difference is arbitrary; the seed flow gives the gradient.
        return value * (1 - islands.at(inputs)[1]) if may_split else value

    flow = cp.multiply(model.parameter("susceptance", susceptance), difference)
    shifted = len(model.used("line_phase_shift")) > 0
    if shifted:
        flow -= model.parameter("shift_flow", lambda i: susceptance(i) * i["line_phase_shift"])
    if lines.coupler.any():
        flow += _coupler_flow(model, difference)
    _limit_flow(model, flow)
    _limit_angles(model, difference, size)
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
        if "coupler_flow" in values:
            power = power + values["coupler_flow"] * inputs["line_active"].detach()
        if "seed_flow" in values:
            return power + (values["seed_flow"] - values["seed_flow"].detach())
        return power

    model.outputs["flow"] = flow_output
    if not is_secure(model):
        return None
    drive = difference
    if coupled := model.variables.get("coupler_flow"):
        drive = difference @ sp.diags_array(1.0 - lines.coupler) + coupled.item @ coupled.spread()
    return Security(model, susceptance, drive, pairs)


def _relative_size(model: Builder) -> Formula:
    """Capacity over the reference capacity; one for an active line with an infinite reference."""
    lines = model.grid.lines
    rigid = np.isinf(lines.reference)
    lines.refuse(
        np.isinf(lines.start) & ~rigid,
        "its capacity is infinite, and so would its susceptance be; leave out its "
        "reference_capacity, or make that infinite too",
    )
    capacity, always = model.capacity(lines, seeded=False), constant(rigid)

    def size(inputs: Inputs) -> Tensor:
        value = capacity(inputs) / inputs["line_reference_capacity"]
        return value + always(inputs) * inputs["line_active"]

    return once(size)


def _coupler_flow(model: Builder, difference: cp.Expression) -> cp.Expression:
    """A line of infinite susceptance carries whatever keeps the angles at its ends together."""
    lines = model.grid.lines
    columns = np.flatnonzero(lines.coupler)
    pick, flow = picker(columns, len(lines)), model.variable("coupler_flow", lines, columns)
    model.regularise(flow, lines.start[columns])  # Couplers may form loops.

    def on(inputs: Inputs) -> Tensor:
        return pick(inputs["line_active"]).detach()

    closed = model.parameter("coupler_closed", on)
    shift = model.parameter(
        "coupler_shift",
        lambda inputs: on(inputs) * pick(inputs["line_phase_shift"]),
    )
    model.constrain("coupler_angle", cp.multiply(closed, pick(difference)) == shift, lines, columns)
    return cp.multiply(closed, flow) @ model.variables["coupler_flow"].spread()


def _limit_flow(model: Builder, flow: cp.Expression) -> None:
    lines = model.grid.lines
    columns = np.intersect1d(
        model.limited(lines, "line_availability"), np.flatnonzero(lines.active)
    )
    if not len(columns):
        return
    capacity, pick = model.capacity(lines, seeded=False), picker(columns, len(lines))
    least = constant(np.where(np.isinf(lines.reference) | model.pure, 0, LEAST_LIMIT)[columns])
    switchable = model.switchable(lines)
    whole = (model.reader.constant.get("line_availability", np.zeros(len(lines))) == 1).all()

    def limit(inputs: Inputs) -> Tensor:
        value = pick(capacity(inputs))
        value = value.clamp(min=least(inputs)) if "lines" in inputs.tiny else value
        value = value if whole else value * pick(inputs["line_availability"])
        # A line that is switched off has no flow, and its limit must not bind on that zero.
        return value.where(pick(inputs["line_active"]) > 0, 1.0) if switchable else value

    most = model.parameter("flow_max", limit)
    model.constrain("flow_min", pick(flow) >= -most, lines, columns)
    model.constrain("flow_max", pick(flow) <= most, lines, columns)


def _limit_angles(model: Builder, difference: cp.Expression, size: Formula) -> None:
    lines = model.grid.lines

    @once
    def built(inputs: Inputs) -> Tensor:
        """Positive while a line is built and zero otherwise; affine in a pure model."""
        return size(inputs) if model.pure else (size(inputs) > 0).double()

    def add(name: str, key: str, sign: float) -> None:
        lapses = key in model.reader.carried
        columns = np.flatnonzero(
            (np.isfinite(model.reader.attributes[key].values) | lapses) & lines.active
        )
        if not len(columns):
            return
        pick = picker(columns, len(lines))
        limited: Formula = (lambda i: built(i) * finite(i[key])) if lapses else built

        def most(inputs: Inputs) -> Tensor:
            holds = pick(limited(inputs))
            value = sign * pick(inputs[key]).nan_to_num(posinf=0.0, neginf=0.0) * holds
            return value if model.pure else value + 1 - holds

        # With one parameter for both sides, the solver sees them as one row with two limits.
        holds = model.parameter(f"{name}_holds", limited) if lapses else shared
        bound = model.parameter(name, most)
        model.constrain(name, sign * pick(cp.multiply(holds, difference)) <= bound, lines, columns)

    shared = model.parameter("line_built", built)
    add("angle_min", "line_min_angle", -1)
    add("angle_max", "line_max_angle", 1)


def _seed_flow(model: Builder, islands: Islands) -> cp.Expression:
    """Let an unbuilt line between two islands trade like a link of the seed capacity."""
    lines = model.grid.lines
    columns = np.flatnonzero(islands.may_join)
    pick = picker(columns, len(lines))
    seed, secure = model.variable("seed_flow", lines, columns), is_secure(model)

    def limit(inputs: Inputs) -> Tensor:
        share = inputs["line_availability"]
        share = share.fmin(inputs["line_emergency_rating"]) if secure else share
        share = pick(share).nan_to_num(posinf=1.0)
        joins = pick(islands.at(inputs)[1] * inputs["line_active"].detach())
        return share * joins * (pick(inputs.capacities["lines"]) + SEED_CAPACITY)

    most = model.parameter("seed_flow_max", limit)
    model.constrain("seed_flow_min", seed >= -most, lines, columns)
    model.constrain("seed_flow_max", seed <= most, lines, columns)
    return seed @ model.variables["seed_flow"].spread()


def _fix_reference_angles(model: Builder, angle: cp.Variable, islands: Islands) -> None:
    """Penalise one angle per island. Shifting an island's angles is free, so it becomes zero."""
    weight = model.parameter("reference_bus", lambda inputs: islands.at(inputs)[0], nonneg=True)
    model.squares.append(Square(angle, weight, penalty=True))
