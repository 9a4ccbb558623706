"""Cases with the habits of pandapower's converter, against calculations by hand."""

import warnings

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csr_array

import gridlayers as gl

DELTA = 1e-10


def case(plants, branches=((1, 2, 200, 0),)):
    """50 MW of load at bus 2. Plants are (PMIN, PMAX, $/MWh), branches (from, to, MW, degrees)."""
    return {
        "version": "2",
        "baseMVA": 1.0,
        "bus": np.array([[1, 3, 0, 0, 0], [2, 1, 50, 0, 0]]),
        "gen": np.array([[1, 0, 0, 0, 0, 1, 1, 1, b + DELTA, a - DELTA] for a, b, _ in plants]),
        "gencost": np.array([[2, 0, 0, 2, cost, 0] for *_, cost in plants]),
        "branch": np.array(
            [[a, b, 0, 1e-3, 0, mw, 0, 0, 0, shift, 1, -360, 360] for a, b, mw, shift in branches],
            dtype=complex,
        ),
    }


def solved(source):
    return gl.DispatchLayer(gl.read(source, shed_cost=None))({})


@pytest.mark.parametrize(
    ("plants", "expected"),
    [
        ([(0, 300, 10), (-30, 0, 60)], [80, -30]),
        ([(0, 300, 10), (-30, 0, 5)], [50, 0]),
        ([(0, 300, 10), (-30, -10, 5)], [60, -10]),
        ([(0, 300, 10), (-np.inf, 0, 60)], [300, -250]),
        ([(0, np.inf, 10), (0, 0, 1)], [50, 0]),
        ([(0, np.inf, 10), (70, 70, 1), (-30, 0, 5)], [0, 70, -20]),
        # An external grid without limits has 1e9 MW either way.
        ([(-1e9, 1e9, 10), (0, 80, 5)], [-30, 80]),
        ([(0, 300, 10), (-1e9, 0, 60)], [300, -250]),
    ],
)
def test_limits_widened_by_a_hair(plants, expected):
    assert solved(case(plants)).generation.ravel().tolist() == pytest.approx(expected, abs=1e-3)


def test_a_branch_between_fused_buses_carries_nothing():
    dispatch = solved(case([(0, 300, 10)], [(1, 2, 200, 0), (2, 2, 200, 0), (1, 1, 0, 30)]))
    assert dispatch.flow.ravel().tolist() == pytest.approx([50, 0, 0], abs=1e-4)
    with pytest.raises(gl.GridError, match=r"row 2: .*drives 523\.59.* MW round it"):
        gl.read(case([(0, 300, 10)], [(1, 2, 200, 0), (2, 2, 200, 30)]))


def test_a_branch_without_a_loading_limit():
    with pytest.warns(gl.GridWarning, match="row 1: RATE_A is NaN"):
        assert gl.read(case([(0, 300, 10)], [(1, 2, np.nan, 0)])).lines.capacity[0] == np.inf


def test_its_own_fields(tmp_path):
    plain = case([(0, 300, 10)])
    own = dict.fromkeys(["bus_dc", "branch_dc", "tcsc", "ssc", "vsc"], np.zeros((0, 9)))
    own |= {"svc": np.ones((1, 9)), "branch_g": [0.1], "internal": {"Ybus": csr_array([[1j]])}}
    savemat(tmp_path / "net.mat", {"mpc": plain | own})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for source in (tmp_path / "net.mat", {"mpc": plain | own}):
            assert gl.read(source).fingerprint == gl.read(plain).fingerprint
    for field in ("vsc", "tcsc"):
        with pytest.raises(gl.GridError, match=f"ignore='{field}'"):
            gl.read(plain | {field: np.ones((1, 9))})
