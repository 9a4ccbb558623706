import pytest

import gridlayers as gl


@pytest.fixture
def hour():
    """Two buses in one snapshot."""
    return gl.Grid(
        ["north", "south"],
        loads=gl.Loads(["town", "mill"], bus="south", demand=[60, 20]),
        generators=gl.Generators(
            ["coal 1", "gas", "coal 2"],
            bus=["north", "south", "north"],
            carrier=["coal", "gas", "coal"],
            capacity=[100, 50, 30],
            marginal_cost=[20, 40, 25],
            capital_cost=[3, 2, 3],
        ),
        lines=gl.Lines("tie", bus0="north", bus1="south", susceptance=500, capacity=50),
    )
