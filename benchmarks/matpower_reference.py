"""MATPOWER's DC OPF built straight from a case's matrices, sharing no code with gridlayers.

It follows opf_setup in per unit, with epigraph variables for piecewise-linear costs and a pair of
generators for each DC line. Column numbers count from 0.
"""

import re
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def load(path):
    """The matrices of a well-formed case, with the distribution cases' unit conversions."""
    text = re.sub(r"%.*", "", Path(path).read_text(encoding="latin-1"))
    case = {"baseMVA": float(re.search(r"mpc\.baseMVA\s*=\s*(.*?);", text)[1])}
    names = "bus|gen|branch|gencost|dcline|dclinecost"
    for name, body in re.findall(rf"mpc\.({names})\s*=\s*\[(.*?)\]", text, re.DOTALL):
        rows = [row.split() for row in re.split(r"[;\n]", body)]
        case[name] = np.array([row for row in rows if row], dtype=float)
    bus = case["bus"]
    if "/ (Vbase^2 / Sbase)" in text:
        case["branch"][:, 3] /= bus[0, 9] ** 2 / case["baseMVA"]
    if "mpc.bus(:, [PD, QD]) / 1e3" in text:
        bus[:, 2] /= 1e3
    if "mpc.bus(:, PD) * pf" in text:
        bus[:, 2] *= float(re.search(r"pf = (.*?);", text)[1])
    return case


def solve(case):
    """The least cost in $/h, or None if the case is infeasible."""
    problem, scale = _problem(case)
    for solver, options in (("CLARABEL", {"max_iter": 500}), ("HIGHS", {"time_limit": 600.0})):
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver=solver, **options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return float(problem.value * scale) if problem.status == cp.OPTIMAL else None
    raise RuntimeError(f"neither Clarabel nor HiGHS finished: {problem.status}")


def _problem(case):
    base = case["baseMVA"]
    bus = case["bus"][case["bus"][:, 1] != 4]
    row_of = {number: row for row, number in enumerate(bus[:, 0])}

    def in_service(matrix, status, ends):
        return (matrix[:, status] > 0) & np.isin(matrix[:, :ends], bus[:, 0]).all(axis=1)

    def incidence(numbers):
        rows, count = [row_of[number] for number in numbers], len(numbers)
        return sp.csr_array((np.ones(count), (rows, range(count))), shape=(len(bus), count))

    on = in_service(case["gen"], 7, 1)
    gen, branch = case["gen"][on], case["branch"][in_service(case["branch"], 10, 2)]
    angle, output, flow = (cp.Variable(len(matrix)) for matrix in (bus, gen, branch))
    ends = incidence(branch[:, 0]) - incidence(branch[:, 1])
    reactance = branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8])
    limit = np.where((branch[:, 5] == 0) | (branch[:, 5] >= 1e10), np.inf, branch[:, 5]) / base
    references = np.flatnonzero(bus[:, 1] == 3)
    # Half of the reactance on each side keeps the row well scaled however small it is.
    root = np.where(reactance == 0, 1.0, np.sqrt(np.abs(reactance)))
    constraints = [
        cp.multiply(reactance / root, flow)
        == cp.multiply(1 / root, ends.T @ angle - np.radians(branch[:, 9])),
        angle[references] == np.radians(bus[references, 8]),
        *_between(output, gen[:, 9] / base, gen[:, 8] / base),
        *_between(flow, -limit, limit),
        *_between(ends.T @ angle, *_angle_limits(branch)),
    ]
    injection = incidence(gen[:, 0]) @ output
    cost = _cost(case["gencost"][: len(on)][on], output, base, constraints)

    if "dcline" in case and (on := in_service(case["dcline"], 2, 2)).any():
        dc = case["dcline"][on]
        sent, received = cp.Variable(len(dc)), cp.Variable(len(dc))
        low, high = dc[:, 9] / base, dc[:, 10] / base
        constraints += [
            received == cp.multiply(1 - dc[:, 16], sent) - dc[:, 15] / base,
            *_between(sent, np.where(low >= 0, low, -np.inf), np.where(high >= 0, high, np.inf)),
            *_between(received, np.where(low < 0, low, -np.inf), np.where(high < 0, high, np.inf)),
        ]
        injection += incidence(dc[:, 1]) @ received - incidence(dc[:, 0]) @ sent
        if "dclinecost" in case:
            cost += _cost(case["dclinecost"][on], sent, base, constraints)
    constraints.append(injection - ends @ flow == (bus[:, 2] + bus[:, 4]) / base)
    return cp.Problem(cp.Minimize(cost), constraints), base


def _between(x, low, high):
    fixed = low == high
    above, below = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
    bounds = []
    if fixed.any():
        bounds.append(x[fixed] == low[fixed])
    if above.any():
        bounds.append(x[above] >= low[above])
    if below.any():
        bounds.append(x[below] <= high[below])
    return bounds


def _angle_limits(branch):
    low, high = branch[:, 11], branch[:, 12]
    limited = (low != 0) & (low > -360) | (high != 0) & (high < 360) | ((low == 0) != (high == 0))
    return (
        np.where(limited & (low >= -360), np.radians(low), -np.inf),
        np.where(limited & (high <= 360), np.radians(high), np.inf),
    )


def _cost(rows, power, base, constraints):
    """The cost divided by ``base``; appends the constraints on the epigraph variables."""
    polynomial = np.zeros((len(rows), 3))
    cost = 0
    for index, row in enumerate(rows):
        count = int(row[3])
        if row[0] == 2:
            polynomial[index, : min(count, 3)] = row[4 : 4 + count][::-1][:3]
        else:
            x, y = row[4 : 4 + 2 * count].reshape(-1, 2).T / base
            top = cp.Variable()
            constraints.append(
                top >= y[:-1] + cp.multiply(np.diff(y) / np.diff(x), power[index] - x[:-1])
            )
            cost += top
    cost += polynomial[:, 0].sum() / base + polynomial[:, 1] @ power
    if polynomial[:, 2].any():
        cost += cp.quad_form(
            power, sp.diags_array(base * polynomial[:, 2]).tocsc(), assume_PSD=True
        )
    return cost
