"""Small grids with several sectors, investment periods or outcomes, whose answers are known."""

import gridlayers as gl


def town(**options):
    """40 MW of power and 60 of heat. A MW of gas costs 20, and gives the air 0.2 t/h of CO2.

    The CHP plant covers the power with 100 MW of gas, and the boiler the other 20 MW of heat.
    """
    return gl.Grid(
        gl.Buses(["power", "heat", "gas", "air"], carrier=["AC", "heat", "gas", "co2"]),
        loads=gl.Loads(["lights", "homes"], bus=["power", "heat"], demand=[40, 60]),
        generators=gl.Generators(
            ["well", "import"], bus=["gas", "power"], capacity=500, marginal_cost=[20, 90]
        ),
        links=gl.Links(
            ["chp", "boiler"],
            bus0="gas",
            bus1=["power", "heat"],
            efficiency=[0.4, 0.8],
            capacity=[150, 100],
            carrier=["chp", "boiler"],
        ),
        ports=gl.Ports(
            ["chp heat", "chp co2", "boiler co2"],
            link=["chp", "chp", "boiler"],
            bus=["heat", "air", "air"],
            efficiency=[0.4, 0.2, 0.2],
        ),
        stores=gl.Stores("sky", bus="air", capacity=1e4, emission_rate=-1),
        **options,
    )


def pathway(**options):
    """100 MW in 2030 and 2040, which weigh 10 and 5 and have two hours each. Coal ends in 2035.

    A MW of wind costs 30 $/h while it stands. "early" lasts through both periods, and "late" is
    there in the second.
    """
    return gl.Grid(
        ["a"],
        snapshots=gl.Snapshots(
            ["2030 day", "2030 night", "2040 day", "2040 night"],
            investment_period=[2030, 2030, 2040, 2040],
            investment_weight=[10, 10, 5, 5],
            years=10,
        ),
        loads=gl.Loads("town", bus="a", demand=100),
        generators=gl.Generators(
            ["coal", "gas", "early", "late"],
            bus="a",
            carrier=["coal", "gas", "wind", "wind"],
            capacity=[150, 150, 0, 0],
            marginal_cost=[20, 45, 0, 0],
            emission_rate=[1, 0.4, 0, 0],
            build_year=[2000, 2000, 2030, 2040],
            lifetime=[35, 60, 25, 25],
            extendable=[False, False, True, True],
            max_capacity=[150, 150, 30, 60],
            capital_cost=60,
        ),
        **options,
    )


def weather(**options):
    """Gas costs 20 or, one time in five, 120. Up to 100 MW of wind cost 50 $/h each."""
    return gl.Grid(
        ["a"],
        snapshots=gl.Snapshots(
            range(4), outcome=["mild", "mild", "cold", "cold"], probability=[4, 4, 1, 1]
        ),
        loads=gl.Loads("town", bus="a", demand=100),
        generators=gl.Generators(
            ["gas", "wind"],
            bus="a",
            capacity=[150, 0],
            marginal_cost=[[10, 0], [30, 0], [110, 0], [130, 0]],
            emission_rate=[0.5, 0],
            extendable=[False, True],
            max_capacity=[150, 100],
            capital_cost=100,
        ),
        **options,
    )


def run(grid, periods=None, capacities=None):
    """The dispatch of all scenarios; by default of whole outcomes."""
    periods = periods or len(grid.snapshots) // max(len(grid.outcomes), 1)
    return gl.DispatchLayer(grid, periods)(gl.ScenarioDataset(grid, periods).batch(), capacities)
