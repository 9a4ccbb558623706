"""Profiles behave as the full table that they stand for."""

import pickle

import numpy as np
import pytest

import gridlayers as gl
from gridlayers.grid import profiles
from gridlayers.grid.profiles import Profiles, anywhere, side_by_side


def random_pair(seed):
    rng = np.random.default_rng(seed)
    static, columns, series = rng.random(6), rng.permutation(6)[:3], rng.random((5, 3))
    full = np.tile(static, (5, 1))
    full[:, columns] = series
    return Profiles(static, columns, series), full


@pytest.mark.parametrize("seed", range(5))
def test_operations_match_those_on_the_full_table(seed):
    (a, full_a), (b, full_b), row = random_pair(seed), random_pair(seed + 9), np.arange(6) / 6
    for formula in (lambda x, y: row * x - 2 / y, lambda x, y: np.where(x > row, 0.0, -y)):
        assert isinstance(formula(a, b), Profiles)
        np.testing.assert_array_equal(np.asarray(formula(a, b)), formula(full_a, full_b))
        np.testing.assert_array_equal(np.asarray(formula(a, full_b)), formula(full_a, full_b))
    np.testing.assert_array_equal(anywhere(a > 0.8), (full_a > 0.8).any(axis=0))
    joined = np.asarray(side_by_side(side_by_side(row, a), b))
    np.testing.assert_array_equal(joined, np.hstack([np.tile(row, (5, 1)), full_a, full_b]))


def test_a_grid_is_the_same_in_either_form(monkeypatch):
    monkeypatch.setattr(profiles, "_BLOCK", 12)
    compact, full = (
        gl.Grid(["a"], generators=gl.Generators(range(6), bus="a", capacity=1, availability=values))
        for values in random_pair(0)
    )
    compact = pickle.loads(pickle.dumps(compact))
    assert compact.fingerprint == full.fingerprint
    assert isinstance(compact.generators.stored("availability"), Profiles)
    np.testing.assert_array_equal(compact.generators.availability, full.generators.availability)
    assert not compact.generators.availability.flags.writeable
