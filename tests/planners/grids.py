"""Grids small enough to plan by hand."""

import numpy as np

import gridlayers as gl

DEMAND = (100.0, 80.0, 60.0, 40.0)
# Base load saves 50 $/MWh for 20 $/h more, so it pays where it runs over 40% of the time: 80 MW.
SCREENING_OPTIMUM = 25 * 80 + 5 * 20 + (10 * 260 + 60 * 20) / 4


def screening(demand=DEMAND, **options):
    """One bus with nothing built, and a base-load and a peaking plant to choose from."""
    return gl.Grid(
        ["town"],
        loads=gl.Loads("homes", bus="town", demand=demand),
        generators=gl.Generators(
            ["base", "peak"],
            bus="town",
            carrier=["coal", "gas"],
            marginal_cost=[10.0, 60.0],
            emission_rate=[1.0, 0.4],
            extendable=True,
            capital_cost=np.array([25.0, 5.0]) * len(demand),
        ),
        name="screening",
        **options,
    )


def two_towns(**options):
    """Cheap coal in the west behind a 50 MW line, and gas in the east: prices are 20 and 70."""
    return gl.Grid(
        ["west", "east"],
        loads=gl.Loads(
            ["w", "e"], bus=["west", "east"], demand=[[10, 100], [30, 80], [20, 60], [10, 300]]
        ),
        generators=gl.Generators(
            ["coal", "gas", "wind"],
            bus=["west", "east", "east"],
            capacity=[200, 200, 5],
            marginal_cost=[20, 70, 0],
            emission_rate=[1.0, 0.4, 0.0],
        ),
        lines=gl.Lines("tie", bus0="west", bus1="east", susceptance=500, capacity=50),
        **options,
    )


def merchant():
    """A rival's cost rises by 1 $/MWh per MW, so k MW of wind meet a price of 100 - k.

    At 20 $/h per MW the owner's best size is 40 MW, which earns 1,600 $/h; a planner builds 80.
    """
    return gl.Grid(
        ["town"],
        loads=gl.Loads("homes", bus="town", demand=100.0),
        generators=gl.Generators(
            ["rival", "wind"],
            bus="town",
            capacity=[200, 0],
            min_capacity=0,
            quadratic_cost=[0.5, 0],
            extendable=True,
            capital_cost=20,
        ),
    )


def dispatched(grid, periods=1, **options):
    return gl.DispatchLayer(grid, periods, **options)(gl.ScenarioDataset(grid, periods).batch())


def set_battery(**options):
    """A dear battery must hold 50 MWh after the peak, so the optimum is on the edge of feasibility.

    It builds 50 MW of battery and 3,000 MW of gas, for 610,000 / 3 $/h.
    """
    return gl.Grid(
        ["b"],
        loads=gl.Loads("d", bus="b", demand=[1000, 3000, 2000]),
        generators=gl.Generators(
            "gas", bus="b", extendable=True, capital_cost=100, marginal_cost=10
        ),
        storage_units=gl.StorageUnits(
            "s", bus="b", extendable=True, capital_cost=5000, fixed_state=[np.nan, 50, np.nan]
        ),
        **{"shed_cost": None} | options,
    )
