"""cvxpy's expressions in PyTorch, against cvxpy's own values and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from gridlayers.learning.expressions import Interpreter, Point
from gridlayers.learning.linear import SparseSystem

X, P = cp.Variable((3, 2)), cp.Parameter(2)
M = np.arange(6.0).reshape(2, 3)
EXPRESSIONS = {
    "broadcast": lambda: cp.multiply(X, P) / 3 - P[0] + M.T,
    "products": lambda: sp.csr_array(M) @ X @ P + M[0] @ X + X[:, 0] @ M.T,
    "inner": lambda: P @ X[0] + M[1] @ X[:, 1],
    "indices": lambda: X[[2, 0], ::-1].T + cp.reshape(X[1:], (2, 2), order="C"),
    "stacks": lambda: cp.vstack([X, cp.hstack([P[1], 4.0])]),
    "sums": lambda: cp.sum(X, axis=0) + cp.sum(X, axis=1, keepdims=True) + cp.sum(X),
    "convex": lambda: cp.pos(X - 1) + cp.abs(X - 1) + cp.square(X) + cp.sum_squares(X - P),
    "concave": lambda: cp.sqrt(X) + cp.log(X) + cp.minimum(X, 1),
    "others": lambda: cp.huber(cp.cumsum(X, axis=0), 2) + cp.norm(X[:, 0]) + cp.max(X, axis=0),
    "quadratic form": lambda: cp.quad_form(X[0] - P, M @ M.T) + cp.norm1(X),
}


def point(x, p):
    return Point(Interpreter(), lambda leaf: x if leaf is X else p, x.device)


def samples():
    torch.manual_seed(0)
    return [(0.2 + 2 * torch.rand(s, dtype=torch.float64)) for s in ((2, 3, 2), (1, 2))]


@pytest.mark.filterwarnings("ignore:.*backend")
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_gradients(name):
    expression, (x, p) = EXPRESSIONS[name](), samples()
    found = point(x, p).value(expression)
    for row in range(2):
        X.value, P.value = x[row].numpy(), p[0].numpy()
        np.testing.assert_allclose(found[row], expression.value, rtol=1e-12)
    leaves = x.requires_grad_(), p.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *at: point(*at).value(expression), leaves, fast_mode=True
    )


def test_violations_of_cones():
    at = point(
        torch.tensor([[[3.0, 0], [4, 1], [0, 0]]]).double(), torch.tensor([[2.0, 2]]).double()
    )
    assert at.violation("", cp.SOC(P, X)).tolist() == [[3, 0]]
    assert at.violation("", cp.SOC(P[0], X[:, 0])).flatten().tolist() == [3]
    assert at.violation("", cp.NonNeg(P - X[0])).tolist() == [[1, 0]]
    found = at.violation("", cp.ExpCone(X[0], X[1], P))
    assert found[0].tolist() == pytest.approx([4 * np.exp(0.75) - 2, 0])


@pytest.mark.parametrize("matrices", [1, 2])
def test_a_sparse_solve_has_all_its_derivatives(matrices):
    torch.manual_seed(0)
    row, column = np.array([0, 1, 2, 0, 2, 2]), np.array([0, 1, 2, 1, 0, 0])
    entries = (1 + torch.rand(matrices, 6, dtype=torch.float64)).requires_grad_()
    rhs, solve = torch.randn(2, 3).double().requires_grad_(), SparseSystem(row, column, 3).solve
    dense = sp.coo_array((entries[-1].detach(), (row, column))).toarray()
    np.testing.assert_allclose(dense @ solve(entries, rhs)[1].detach().numpy(), rhs[1].detach())
    assert torch.autograd.gradcheck(solve, (entries, rhs), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, (entries, rhs))
