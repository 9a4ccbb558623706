import numpy as np
import pytest

import gridlayers as gl
from gridlayers.bounds.ranges import form_range
from gridlayers.bounds.study import Study
from gridlayers.problem.problem import Problem
from tests.bounds.grids import meshed, sampled


def angle_limits(grid):
    """The most radians across each extendable line, by the ranges of the first scenario."""
    study = Study(Problem(grid, gl.CostLoss(), gl.ScenarioDataset(grid).select([0]), "lines"))
    market = study.market(study.problem.scenarios)
    limits = form_range(market, study.box).high / abs(market.F).max(axis=1).toarray()
    return limits[np.argsort(market.owner)]


def test_a_candidate_is_limited_by_the_shortest_built_path():
    grid = meshed(0)
    own = grid.lines.reference / grid.lines.susceptance
    ab, ac = angle_limits(grid)[:2]
    assert ab == pytest.approx(min(own[0], own[1:4].sum()))
    assert ac == pytest.approx(min(own[0] + own[1], own[2] + own[3]))


@pytest.mark.parametrize("seed", range(3))
def test_dispatched_angles_keep_to_the_limits(seed):
    grid = meshed(seed)
    lines, limits = grid.lines, angle_limits(grid)
    plans = np.stack([plan["lines"] for plan in sampled(grid, seed, 60)])
    plans = plans[plans[:, 5:].any(axis=1)]  # an island's angles are arbitrary
    angle = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid)[0], {"lines": plans}).angle[:, 0]
    across = angle[:, grid.buses.index(lines.bus0)] - angle[:, grid.buses.index(lines.bus1)]
    assert np.isfinite(limits).all()
    assert (across.abs().numpy()[:, lines.extendable] <= limits + 1e-7).all()


def test_a_path_through_an_unlimited_line_gives_no_limit():
    grid = meshed(0).update("lines", ["bc", "cd"], availability=np.inf)
    assert np.isinf(angle_limits(grid)[1:]).all()
