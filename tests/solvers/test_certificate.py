import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from gridlayers.solvers.checks import certificate
from gridlayers.solvers.checks.certificate import Certifier
from gridlayers.solvers.checks.least_norm import LeastNorm
from gridlayers.solvers.checks.propagation import implied_ranges
from gridlayers.solvers.external import QP, Result, solve_clarabel, solve_highs, solve_piqp
from gridlayers.solvers.level.model import CutModel, Cuts
from tests.solvers.test_external import INF, plants


def random_program(seed, rows=14, count=20):
    """A program with free, one-sided and boxed variables and rows, and its optimum."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, count)) * (rng.random((rows, count)) < 0.4)
    x = rng.normal(size=count) * 10 ** rng.uniform(0, 3, count)

    def limits(value):
        """Limits around a value, and multipliers of those that it touches."""
        kind, room = rng.integers(5, size=len(value)), rng.uniform(1, 100, len(value))
        low = np.choose(kind, [value, value, -INF, value - room, value - room])
        high = np.choose(kind, [value, INF, INF, INF, value])
        return low, high, np.choose(kind, [1, 1, 0, 0, -1]) * rng.uniform(0.1, 9, len(value))

    (*row_limits, y), (*own_limits, z) = limits(A @ x), limits(x)
    c = A.T @ y + z
    return QP(c, sp.csr_array(A), *row_limits, *own_limits), c @ x


@pytest.mark.parametrize("solve", [solve_piqp, solve_clarabel, solve_highs])
def test_a_good_solution_proves_the_optimum(solve):
    for seed in range(8):
        qp, best = random_program(seed)
        assert best - 1e-5 * abs(best) <= Certifier(qp).bound(qp.c, solve(qp)) <= best


@pytest.mark.parametrize("noise", [1e-9, 1e-5, 1e-1])
def test_wrong_multipliers_prove_nothing_false(noise):
    rng, gaps = np.random.default_rng(0), []
    for seed in range(12):
        qp, best = random_program(seed)
        found = solve_highs(qp)
        parts = (found.x, found.yl, found.yu, found.zl, found.zu)
        wrong = Result("solved", *(v * (1 + noise * rng.normal(size=len(v))) for v in parts))
        gaps.append((best - Certifier(qp).bound(qp.c, wrong)) / abs(best))
    assert min(gaps) >= 0
    assert np.median(gaps) < 10 * noise


def test_a_small_residual_is_charged_over_a_long_range():
    # The true price is 1. At 1 + 1e-7, the first variable would be worth running to its limit.
    ones, demand = np.ones(1), np.array([1e6])
    qp = QP(np.array([1.0, 2]), sp.csr_array([[1.0, 1]]), demand, INF * ones, np.zeros(2), 0)
    claimed = Result("solved", np.array([1e6, 0]), ones + 1e-7, 0 * ones, *np.zeros((2, 2)))
    none = np.zeros(0, dtype=int)
    for most, expected in ((1e8, 1e6 + 0.1 - 10), (INF, -INF)):
        certifier = Certifier(dataclasses.replace(qp, high=np.full(2, most)))
        assert certifier.cut(qp.c, claimed, none, repairs=0).constant == pytest.approx(expected)
        assert 1e6 - 0.01 <= certifier.bound(qp.c, claimed) <= 1e6


@pytest.mark.parametrize("solve", [solve_clarabel, solve_highs])
def test_a_ray_proves_infeasibility_only_where_it_is_true(solve):
    ray = solve(plants(demand=19.5))
    assert Certifier(plants(demand=19.5)).infeasible(ray)
    assert not Certifier(plants(demand=19.0)).infeasible(ray)


@pytest.mark.parametrize("seed", range(3))
def test_implied_ranges_hold_every_feasible_point(seed):
    qp, _ = random_program(seed, rows=30)
    (low, high), A = implied_ranges(qp), qp.A.toarray()
    A, b = np.vstack([A, -A]), np.append(qp.row_high, -qp.row_low)
    limits = {"A_ub": A[b < INF], "b_ub": b[b < INF], "bounds": np.c_[qp.low, qp.high]}
    assert np.isinf([low, high]).sum() < np.isinf([qp.low, qp.high]).sum()
    for direction, limit in zip([*np.eye(20), *-np.eye(20)], [*low, *-high], strict=True):
        assert limit == -INF or limit <= linprog(direction, **limits).fun + 1e-7


def test_a_cut_holds_away_from_the_point_it_was_found_at():
    qp, first = plants(), np.array([0])

    def fixed(size):
        low, high = (np.append(size, limit[1:]) for limit in (qp.low, qp.high))
        return solve_highs(dataclasses.replace(qp, low=low, high=high))

    cut = Certifier(qp).cut(qp.c, fixed(2.0), first)
    # Each MW of the first plant replaces one of the second, which costs a dollar more.
    assert [cut.constant, *cut.slope] == pytest.approx([7 * 2 + 2 * 5 + 9, -1])


def expansion(periods, most=INF):
    """Capacities of two plants, then their outputs and a free flow. Every limit is a row.

    The first plant and the flow serve one bus, and the second plant feeds the flow.
    """
    rng, one = np.random.default_rng(0), sp.eye_array(periods)
    demand, zero, endless = rng.uniform(1, 9, periods), np.zeros(periods), np.full(periods, INF)
    first, second = (sp.csr_array(np.outer(rng.uniform(0.3, 1, periods), e)) for e in np.eye(2))
    blocks = [
        ([None, one, None, one], demand, demand),
        ([None, None, one, -one], zero, zero),
        ([None, one, None, None], zero, endless),
        ([None, None, one, None], zero, endless),
        ([-first, one, None, None], -endless, zero),
        ([-second, None, one, None], -endless, zero),
    ]
    A, low, high = zip(*blocks, strict=True)
    c = np.concatenate([[2.0 * periods, periods], zero + 1, zero + 3, zero])
    box = np.append([0, 0], np.full(3 * periods, -INF)), np.append(most, np.full(len(c) - 1, INF))
    return QP(c, sp.block_array(A, format="csr"), np.hstack(low), np.hstack(high), *box)


def with_multipliers(found, y):
    return dataclasses.replace(found, yl=y.clip(0), yu=(-y).clip(0))


def test_a_repair_touches_only_the_columns_that_need_it(monkeypatch):
    qp, kept, sizes = expansion(30), np.arange(2), []
    found, solve = solve_highs(qp), LeastNorm.solve
    monkeypatch.setattr(certificate, "_MANY_COLUMNS", 0)
    monkeypatch.setattr(certificate, "implied_ranges", None)
    monkeypatch.setattr(LeastNorm, "solve", lambda *a: sizes.append(len(a[2])) or solve(*a))
    # No error; one that a plant's own limits take up; and one in the price of one period's flow.
    for row, repaired in (([], []), ([70], []), ([7], [1])):
        y = found.y
        y[row] += 1e-4
        cut = Certifier(qp).cut(qp.c, with_multipliers(found, y), kept)
        assert -1e-2 < cut.constant + cut.slope @ found.x[kept] - qp.c @ found.x <= 0
        assert sizes == repaired


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_rough_ray_proves_infeasibility_beside_unlimited_assets(scale):
    # A cap on the second plant's output, which has no maximum, leaves the first too much to do.
    qp, rng = expansion(30, most=2.0), np.random.default_rng(0)
    cap = sp.csr_array([np.repeat([0.0, 1, 0], [32, 30, 30])])
    tight, loose = (Certifier(qp).with_rows(cap, [-INF], [most]) for most in (50.0, 500.0))
    found = solve_highs(tight.qp)
    y = scale * (found.y + 1e-9 * np.abs(found.y).max() * rng.normal(size=len(found.y)))
    assert tight.infeasible(with_multipliers(found, y))
    assert not loose.infeasible(with_multipliers(found, y))


def test_dependent_columns_of_very_different_sizes_are_repaired():
    # Angles along a chain of lines, of which only the first has a price on it.
    count, rng = 40, np.random.default_rng(0)
    lines = sp.eye_array(count - 1, count, format="csr") - sp.eye_array(count - 1, count, k=1)
    A = sp.csr_array(sp.vstack([lines, -lines[[0]] / 3]) * 1e3)
    zero, free = np.zeros(count), np.full(count, INF)
    c, y = np.eye(count + 1)[-1], np.append(np.pad([70.0], (0, count - 2)), 210.0)
    A = sp.hstack([A, sp.csr_array((count, 1))], format="csr")
    qp = QP(c, A, zero, zero, np.append(-free, 2.0), np.append(free, 3.0))
    proof = Certifier(qp, propagate=False).proof(c, 2 * c, y + 1e-7 * rng.normal(size=count))
    assert proof.value == pytest.approx(2.0)


@pytest.mark.parametrize(("most", "least"), [(INF, -INF), (1e12, 5 - 100)])
def test_a_slight_slope_is_followed_as_far_as_the_variable_goes(most, least):
    one, no_limits = np.ones(1), (np.zeros((0, 1)), np.zeros(0))
    model = CutModel(0 * one, 0 * one, most * one, one, 2, no_limits)
    model.add(Cuts(np.array([2.0, 3.0]), np.array([[1.0], [-1 - 1e-10]])))
    assert model.minimum().bound <= least + 1e-3
