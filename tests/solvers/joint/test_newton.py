"""The Newton solve against a dense one, and the whole method against HiGHS, on random programs."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import linprog

from gridlayers.solvers.joint import newton, sparse, structure
from gridlayers.solvers.joint.ipm import InteriorPoint
from gridlayers.solvers.joint.newton import NewtonSystem, Team, structure_of
from gridlayers.solvers.joint.presolve import Presolve
from gridlayers.solvers.joint.program import JointProgram, StandardForm
from tests.sweeps import sweep

CPU = torch.device("cpu")


def random_rows(random, scenarios, periods, inner, outer, ties, wide):
    """Rows of each kind, and each column's period. Only the last six of a period have ties."""
    each = 2 * (inner + outer + ties + wide) + 6
    at = np.arange(scenarios * periods * each).reshape(scenarios, periods, each)
    middle, supports = each // 2, []
    for own in at:
        for t, now in enumerate(own):
            supports += [now[:middle]] * inner + [now] * outer
            supports += [np.append(now[middle:], own[t - 1, middle:])] * ties
        supports += [own[:, middle:].ravel()] * wide
    A = np.zeros((len(supports), at.size))
    for row, support in zip(A, supports, strict=True):
        row[support] = random.normal(size=len(support)) * (random.random(len(support)) < 0.7)
        row[random.choice(support)] = 2.0
    return A, np.arange(at.size) // each


def random_form(random, scenarios, periods, linking=3, **rows):
    A, period = random_rows(random, scenarios, periods, **rows)
    order, (m, n) = random.permutation(len(period)), A.shape
    moving = n // 4 * (linking > 0)
    return StandardForm(
        q=random.normal(size=n),
        P=random.uniform(0.5, 1, n) * ((np.arange(n) >= n - 2) | (random.random(n) < 0.2)),
        A=sp.csr_array(A[:, order]),
        B=sp.csr_array(random.normal(size=(m, linking)) * (random.random((m, linking)) < 0.2)),
        b=random.normal(size=m),
        cost=random.normal(size=linking),
        constant=0.0,
        lower=np.zeros(linking),
        upper=np.where(np.arange(linking) % 2, np.inf, 5.0),
        signed=n - 2,
        width=random.uniform(1, 2, n // 2),
        slope=random.uniform(0.1, 1, moving),
        owner=random.integers(max(linking, 1), size=moving),
        period=period[order],
        scenarios=scenarios,
        periods=periods,
        origin=np.zeros(n),
        reach=10.0,
        start=np.ones(linking),
    )


def bounds_of(form):
    """The ``G`` of the Newton system."""
    (n,), (k,), boxed = form.q.shape, form.cost.shape, len(form.width)
    unit = np.eye(n + k)
    upper = -unit[:boxed]
    upper[np.arange(len(form.slope)), n + form.owner] = form.slope
    ends = unit[n:][np.isfinite(form.lower)], -unit[n:][np.isfinite(form.upper)]
    return np.vstack([unit[: form.signed], upper, *ends])


def assert_solves(form, random):
    found, G = structure_of(form), bounds_of(form)
    w, (m, n), k = 10 ** random.uniform(-2, 2, len(G)), form.A.shape, len(form.cost)
    rows = np.hstack([form.A.toarray(), form.B.toarray()])
    hessian = np.diag(np.pad(form.P, (0, k))) + G.T @ (w[:, None] * G)
    right = random.normal(size=n + k + m)
    exact = np.linalg.solve(np.block([[hessian, -rows.T], [rows, np.zeros((m, m))]]), right)

    sides = right[:n], right[n : n + k], np.bincount(found.place, right[n + k :], found.rows)
    w, sides = torch.tensor(w), [torch.tensor(side) for side in sides]
    with torch.device("meta"):  # A tensor that is made on the default device would fail.
        system = NewtonSystem(form, found, Team(), CPU)
        assert system.factor(w)
        dv, dc, ds, dy = (part.numpy() for part in system.solve(*sides))
    assert np.concatenate([dv, dc, dy[found.place]]) == pytest.approx(exact, rel=1e-6, abs=1e-7)
    assert ds == pytest.approx(G @ exact[: n + k], rel=1e-6, abs=1e-7)
    return found


@pytest.mark.parametrize("span", [1, 2, 3, 4, 6, 8, 12, 24])
@pytest.mark.parametrize("periods", [1, 2, 3, 7, 25])
def test_stages_of_any_length_in_rings_of_any_length(monkeypatch, span, periods):
    monkeypatch.setattr(
        newton, "best_structure", lambda *arguments: structure.Structure(*arguments, span)
    )
    random = np.random.default_rng([span, periods])
    scenarios = 2 if periods < 25 else 1
    form = random_form(random, scenarios, periods, inner=0, outer=2, ties=2, wide=1)
    assert assert_solves(form, random).shape.stages == scenarios * -(-periods // span)


@pytest.mark.parametrize("span", [1, 2, 3])
def test_inner_outer_and_wide_rows_are_all_in_use(monkeypatch, span):
    monkeypatch.setattr(
        newton, "best_structure", lambda *arguments: structure.Structure(*arguments, span)
    )
    monkeypatch.setattr(sparse, "_MOST_DEGREE", 0)
    random = np.random.default_rng(span)
    form = random_form(random, 1, 11, linking=0, inner=9, outer=2, ties=1, wide=2)
    shape = assert_solves(form, random).shape
    assert min(shape.inner, shape.outer, shape.ties, shape.wide) > 0


@pytest.mark.parametrize("seed", sweep(range(200), 20))
def test_random_structures(monkeypatch, seed):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(sparse, "_MOST_DEGREE", random.choice([0, 6, 16]))
    rows = {kind: random.integers(3) for kind in ("ties", "wide")}
    rows |= {"inner": random.choice([0, 2, 9]), "outer": random.integers(1, 3)}
    sizes = random.integers(1, 3), random.integers(1, 10), random.choice([0, 1, 9])
    assert_solves(random_form(random, *map(int, sizes), **rows), random)


@pytest.mark.parametrize("seed", sweep(range(40), 4))
def test_the_method_reaches_the_optimum_without_the_default_device(seed):
    random = np.random.default_rng(seed)
    E, period = random_rows(random, 2, 5, inner=1, outer=1, ties=1, wide=1)
    (m, n), k = E.shape, 3
    owned = np.eye(k)[random.integers(k, size=n)] * random.uniform(0.5, 1, (n, 1))
    A, B = (
        np.vstack([E, np.eye(n), -np.eye(n)]),
        np.vstack([np.zeros((m, k)), -owned, -0.1 * owned]),
    )
    b = np.append(E @ random.uniform(0, 1, n), np.zeros(2 * n))
    q, cost, equality = random.normal(size=n), np.full(k, 1.0 * n), np.arange(len(b)) < m
    program = JointProgram(
        q, 0 * q, sp.csr_array(A), sp.csr_array(B), b, equality, cost, np.zeros(k),
        np.array([np.inf, np.inf, 3]), period, 2, 5, np.ones(k),
    )  # fmt: skip
    rows, ends = np.hstack([A, B]), [(None, None)] * n + [(0, None), (0, None), (0, 3)]
    best = linprog(np.append(q, cost), rows[m:], b[m:], rows[:m], b[:m], ends).fun

    presolve = Presolve(program, lambda mine: mine)
    with torch.device("meta"):
        system = NewtonSystem(presolve.form, structure_of(presolve.form), Team(), CPU)
        method = InteriorPoint(system, presolve.form)
        for _ in range(40):
            assert method.step()
            if method.standing().distance < 1e-7:
                break
    x, c = presolve.primal(*(part.numpy() for part in method.point[:2]))
    assert q @ x + cost @ c == pytest.approx(best, abs=1e-6)
    assert (A @ x + B @ c - b).max() < 1e-6
