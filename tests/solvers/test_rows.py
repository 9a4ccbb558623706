import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.limits import without_huge
from gridlayers.solvers.rows import row_bounds

INF = np.inf


def test_the_tightest_rows_of_one_variable_are_its_bounds():
    # 2x <= 8, -1 <= -x, x <= 9, x + y <= 0, -4y = 2, and a stored zero beside y <= 7.
    entries = [2.0, -1, 1, 1, 1, -4, 1, 0], ([0, 1, 2, 3, 3, 4, 5, 5], [0, 0, 0, 0, 1, 1, 1, 2])
    low, high = np.array([-INF, -1, -INF, -INF, 2, -INF]), np.array([8, INF, 9, 0, 2, 7])
    bounds = row_bounds(sp.csr_array(entries), low, high)
    assert bounds.limits.tolist() == [[-INF, -0.5, -INF], [1, -0.5, INF]]
    assert bounds.row.tolist() == [[-1, 4, -1], [1, 4, -1]]
    assert bounds.coefficient[1, :2].tolist() == [-1, -4]
    assert bounds.lone.tolist() == [0, 1, 2, 4, 5]


def test_a_huge_limit_is_none_unless_it_asks_for_that_much():
    low, high = without_huge(np.array([-1e9, 1e10, 1e12, -5]), np.array([1e9, 1e11, 1e12, 1e8]))
    assert low.tolist() == [-INF, 1e10, 1e12, -5]
    assert high.tolist() == [INF, INF, 1e12, 1e8]
