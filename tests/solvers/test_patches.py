"""Our steps of cvxpy's canonicalisation, against cvxpy's own."""

import cvxpy as cp
import numpy as np
import pytest

from gridlayers.solvers.autograd.frontend import ConeLayer
from gridlayers.solvers.autograd.patches import lean_canonicalisation
from gridlayers.solvers.base import NoSolver


def test_every_cone_comes_out_as_in_stock_cvxpy():
    random = np.random.default_rng(0)
    x, S = cp.Variable((3, 2)), cp.Variable((2, 2), symmetric=True)
    p = cp.Parameter((3, 2), value=random.uniform(1, 2, (3, 2)))
    scaled = cp.multiply(p, x)
    constraints = [
        cp.norm(scaled, axis=1) <= p[:, 0],
        cp.sum(scaled, axis=0) == p[0],
        cp.exp(scaled[0]) <= x[1],
        cp.PowCone3D(x[0], scaled[1], x[2] + p[2], 0.3),
        S + scaled[:2] >> 0,
        x >= -p,
    ]

    def data():
        problem = cp.Problem(cp.Minimize(cp.sum(scaled) + cp.trace(S)), constraints)
        return problem.get_problem_data("CLARABEL", canon_backend="COO")[0]

    stock = data()
    with lean_canonicalisation():
        ours = data()
    assert all(getattr(stock["dims"], cone) for cone in ("zero", "soc", "exp", "psd", "p3d"))
    np.testing.assert_array_equal(ours["A"].toarray(), stock["A"].toarray())
    np.testing.assert_array_equal(ours["b"], stock["b"])


@pytest.mark.slow
def test_rows_times_variables_times_parameters_may_exceed_64_bits():
    count = 2**21 + 1
    x, limit = cp.Variable(count), cp.Parameter(count)
    layer = ConeLayer(cp.Problem(cp.Minimize(cp.sum(x)), [x >= limit]), [], NoSolver())
    values = np.arange(float(count))
    entries = layer.vectors(layer.mapped(layer.stacked([values], 1)))[2][:, 0]
    pattern = layer.solver.pattern
    np.testing.assert_array_equal(pattern.a_row, pattern.a_column)
    np.testing.assert_array_equal(entries, np.append(np.ones(count), -values))
