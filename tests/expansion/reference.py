"""The expansion problem as a linear program written out here.

It reads only the grid's tables, and shares no equation with the package.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

KINDS = ("generators", "lines", "links", "storage_units", "stores")


def outcome_length(grid):
    return len(grid.snapshots) // max(len(grid.outcomes), 1)


class _Program:
    """A linear program. A form is a list of ``(coefficients, variables)``, which broadcast."""

    def __init__(self):
        self.low, self.high, self.rows = [], [], {"==": [], "<=": []}

    def variables(self, shape, low=0.0, high=np.inf):
        at = len(self.low) + np.arange(math.prod(shape)).reshape(shape)
        self.low += np.broadcast_to(low, shape).ravel().tolist()
        self.high += np.broadcast_to(high, shape).ravel().tolist()
        return at

    def vector(self, form):
        total = np.zeros(len(self.low))
        for part in form:
            coefficients, at = np.broadcast_arrays(*part)
            np.add.at(total, at.ravel(), coefficients.ravel())
        return total

    def total(self, form, sense, limit):
        """One row, for the sum of all entries."""
        self.rows[sense].append((sp.csr_array(self.vector(form)[None]), limit))

    def each(self, form, sense, limit=0.0):
        """A row for each entry."""
        limit, *parts = np.broadcast_arrays(limit, *(array for part in form for array in part))
        for at in np.ndindex(limit.shape):
            pairs = zip(parts[::2], parts[1::2], strict=True)
            self.total([(c[at], v[at]) for c, v in pairs], sense, limit[at])

    def minimum(self, form):
        arguments = {}
        for sense, name in (("==", "eq"), ("<=", "ub")):
            for row, _ in self.rows[sense]:
                row.resize(1, len(self.low))
            rows, limits = zip(*self.rows[sense], strict=True)
            arguments |= {f"A_{name}": sp.vstack(rows), f"b_{name}": limits}
        tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        bounds = np.column_stack([self.low, self.high])
        result = linprog(self.vector(form), bounds=bounds, options=tight, **arguments)
        assert result.status in (0, 2), result.message
        return result.fun if result.status == 0 else math.inf


def least_objective(grid, capacities=None, *, budget=None, weights=None):
    """The optimum in $/h of a grid like those above, or the objective of given capacities.

    With a ``budget`` on that, the least sum of the capacities times ``weights``, by kind.
    """
    program, snapshots, length = _Program(), grid.snapshots, outcome_length(grid)
    count = len(snapshots) // length
    weight = (snapshots.weight * snapshots.investment_weight)[:length]
    year = snapshots.investment_period[:length, None]
    firsts = np.unique(year, return_index=True)[1]
    size, serving, objective, constant = {}, {}, [], grid.generators.fixed_cost.sum()
    for kind in KINDS:
        table = getattr(grid, kind)
        least = np.where(np.isnan(table.min_capacity), table.capacity, table.min_capacity)
        ends = np.where(table.extendable, [least, table.max_capacity], table.capacity)
        ends = ends if capacities is None else [np.asarray(capacities[kind])] * 2
        size[kind] = program.variables((len(table),), *ends)
        standing = (table.build_year <= year) & (year < table.build_year + table.lifetime)
        serving[kind] = 1.0 * (standing | np.isnan(year))
        paid = snapshots.investment_weight[firsts] @ serving[kind][firsts]
        rate = table.capital_cost * paid / weight.sum()
        objective.append((rate, size[kind]))
        constant -= rate @ table.capacity
    for limit in grid.limits:
        plants = limit.weights["generators"]
        form = np.array([*plants.values()]), size["generators"][grid.generators.index([*plants])]
        for sign, end in ((1, limit.maximum), (-1, limit.minimum)):
            if np.isfinite(end):
                program.total([(sign * form[0], form[1])], "<=", sign * end)

    # Rockafellar and Uryasev: a CVaR is the least of a threshold plus the mean excess over it.
    level, aversion = grid.risk_preference or (0.0, 0.0)
    chance = snapshots.probability[::length] / snapshots.probability[::length].sum()
    cost, threshold = program.variables((count,), -np.inf), program.variables((1,), -np.inf)
    excess = program.variables((count,))
    program.each([(1, cost), (-1, threshold), (-1, excess)], "<=")
    objective += [((1 - aversion) * chance, cost), (aversion, threshold)]
    objective += [(aversion * chance / (1 - level), excess)]
    for outcome in range(count):
        rows = slice(outcome * length, (outcome + 1) * length)
        costs = _dispatch(program, grid, rows, size, serving)
        hourly = [(weight[:, None] / weight.sum() * price, used) for price, used in costs]
        program.total([*hourly, (-1, cost[outcome])], "==", 0.0)
    if budget is not None:
        program.total(objective, "<=", budget - constant)
        return program.minimum([(values, size[kind]) for kind, values in weights.items()])
    return program.minimum(objective) + constant


def _dispatch(program, grid, rows, size, serving):
    """Add one outcome's dispatch, and return its costs as a form over ``[snapshots, n]``."""
    snapshots, length = grid.snapshots, rows.stop - rows.start
    plants, lines, links, units, stores = (getattr(grid, kind) for kind in KINDS)
    duration = snapshots.duration[rows, None]

    def series(values):
        return values[rows] if values.ndim == 2 else np.tile(values, (length, 1))

    def within(kind, low, high):
        """Variables between two shares of the capacities in service."""
        used = program.variables(serving[kind].shape, -np.inf)
        program.each([(1, used), (-high * serving[kind], size[kind])], "<=")
        program.each([(-1, used), (low * serving[kind], size[kind])], "<=")
        return used

    def store(kind, level, gains):
        table, year = getattr(grid, kind), snapshots.investment_period[rows]
        for i in range(len(table)):
            begins = np.diff(serving[kind][:, i]) != 0
            begins |= (np.diff(year) > 0) & table.per_investment_period[i]
            for span in np.split(np.arange(length), np.flatnonzero(begins) + 1):
                kept = (1 - table.standing_loss[i]) ** duration[span, 0]
                kept[0] *= table.cyclic[i]  # Otherwise it starts empty.
                form = [(-1, level[span, i]), (kept, level[np.roll(span, 1), i])]
                form += [((duration * rate)[span, i], used[span, i]) for rate, used in gains]
                program.each(form, "==")

    output = within("generators", series(plants.min_output), series(plants.availability))
    flow, converted = within("lines", -1, 1), within("links", 0, 1)
    charge, discharge = within("storage_units", 0, 1), within("storage_units", 0, 1)
    gains = [(units.charge_efficiency, charge), (-1 / units.discharge_efficiency, discharge)]
    store("storage_units", within("storage_units", 0, units.max_hours), gains)
    drawn = program.variables((length, len(stores)), -np.inf)
    store("stores", within("stores", 0, 1), [(-np.ones(len(stores)), drawn)])
    demand = series(grid.loads.demand)
    shed = program.variables(demand.shape, 0, demand * (grid.shed_cost is not None))
    angle = program.variables((length, len(grid.buses)), -np.inf)
    first, second = (angle[:, grid.buses.index(end)] for end in (lines.bus0, lines.bus1))
    program.each([(-1, flow), (lines.susceptance, first), (-lines.susceptance, second)], "==")

    for t, bus in ((t, bus) for t in range(length) for bus in grid.buses.name):
        form = [
            (1.0 * (plants.bus == bus), output[t]),
            (1.0 * (lines.bus1 == bus) - (lines.bus0 == bus), flow[t]),
            (links.efficiency * (links.bus1 == bus) - (links.bus0 == bus), converted[t]),
            (1.0 * (units.bus == bus), discharge[t]),
            (-1.0 * (units.bus == bus), charge[t]),
            (1.0 * (stores.bus == bus), drawn[t]),
            (1.0 * (grid.loads.bus == bus), shed[t]),
        ]
        program.total(form, "==", demand[t] @ (grid.loads.bus == bus))
    for limit in grid.energy_limits:
        rate = plants.emission_rate
        if limit.weights != "emissions":
            rate = np.array([limit.weights["generators"].get(name, 0.0) for name in plants.name])
        counted = (snapshots.weight * snapshots.years)[rows, None]
        program.total([(counted * rate, output)], "<=", limit.maximum)
    return [
        (series(plants.marginal_cost), output),
        (series(links.marginal_cost), converted),
        (grid.shed_cost or 0.0, shed),
    ]
