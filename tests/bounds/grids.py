"""Small random grids, and plans sampled within their limits."""

import numpy as np

import gridlayers as gl
from gridlayers.problem.problem import Problem

AWARE = gl.CostLoss() + 400 * gl.EmissionsLoss()


def meshed(seed, *, snapshots=2, candidates=True, units=False):
    """Four buses in a ring with a chord. Coal is cheap and dirty, so planner and market differ.

    With ``candidates`` the chord starts unbuilt, as do the only two lines to a fifth bus.
    """
    rng = np.random.default_rng(seed)
    ends = ["ab", "bc", "cd", "da", "ac", "eb", "ed"]
    rating = rng.uniform(30, 70, 7).round()
    built = np.array([1, 1, 1, 1, 0, 0, 0]) if candidates else np.ones(7)
    return gl.Grid(
        list("abcde"),
        loads=gl.Loads(list("bcd"), bus=list("bcd"), demand=rng.uniform(20, 90, (snapshots, 3))),
        generators=gl.Generators(
            ["coal", "gas", "wind", "peaker"],
            bus=list("aced"),
            capacity=[150, 80, 40, 30],
            extendable=[False, True, True, False],
            max_capacity=[150, 160, 120, 30],
            unit_size=[0, 80, 40, 0] if units else 0,
            capital_cost=rng.uniform(5, 25, 4) * snapshots,
            availability=np.where([0, 0, 1, 0], rng.uniform(0.2, 1, (snapshots, 4)), 1),
            marginal_cost=np.array([20, 35, 1, 90]) + rng.uniform(0, 5, 4),
            emission_rate=[1.0, 0.4, 0.0, 0.7],
        ),
        lines=gl.Lines(
            ends,
            bus0=[end[0] for end in ends],
            bus1=[end[1] for end in ends],
            susceptance=rng.uniform(200, 900, 7),
            reference_capacity=rating,
            capacity=built * rating,
            extendable=[True, False, False, False, True, True, True],
            max_capacity=2 * rating,
            unit_size=rating if units else 0,
            capital_cost=rng.uniform(1, 8, 7) * snapshots,
        ),
    )


def crowded(seed):
    """The meshed grid with six more plants at two buses. The cheaper a plant, the dirtier it is.

    Some have a free capacity, a minimum output or a quadratic cost that overlaps the next plant's.
    """
    rng = np.random.default_rng(seed)
    cost, capacity = rng.uniform(10, 45, 6), rng.uniform(10, 40, 6)
    return meshed(seed, candidates=False).add(
        gl.Generators(
            [f"plant {number}" for number in range(6)],
            bus=list("aaaccc"),
            capacity=capacity,
            extendable=rng.random(6) < 0.5,
            max_capacity=3 * capacity,
            capital_cost=rng.uniform(5, 50, 6),
            availability=rng.uniform(0.5, 1, (2, 6)),
            min_output=0.2 * (rng.random(6) < 0.3),
            marginal_cost=cost,
            quadratic_cost=0.2 * (rng.random(6) < 0.3),
            emission_rate=1.4 - 0.03 * cost,
        )
    )


def every_device(seed, *, quadratic=False):
    """Two scenarios of three unequally weighted periods, with every kind of device and limit."""
    rng = np.random.default_rng(seed)
    grid = meshed(seed, snapshots=6, candidates=False)
    grid = grid.replace(snapshots=gl.Snapshots(range(6), weight=rng.uniform(0.5, 2, 6)))
    grid = grid.update("generators", "coal", ramp_up=0.2, ramp_down=0.3, fixed_cost=70)
    grid = grid.update("generators", "gas", min_output=0.05, quadratic_cost=0.05 * quadratic)
    grid = grid.update("lines", "ac", phase_shift=0.02, min_angle=-0.08, max_angle=0.08)
    grid = grid.add(
        gl.Generators(
            "stepped", bus="b", capacity=40, marginal_cost=18, cost_breaks=[[15]], cost_steps=[[9]]
        )
    )
    growing = {"extendable": True, "capacity": 10, "max_capacity": 40, "capital_cost": 12}
    return grid.add(
        gl.Links("link", bus0="a", bus1="c", efficiency=0.95, **growing),
        gl.StorageUnits(
            "battery", bus="c", max_hours=2, cyclic=True, charge_efficiency=0.9, **growing
        ),
        gl.Stores(
            "tank", bus="d", initial_state=5, emission_rate=0.3, standing_loss=0.02, **growing
        ),
    ).replace(emissions_cap=115 * grid.hours)


def sampled(grid, seed, count):
    """Random plans, in which each asset is at one of its limits half of the time."""
    rng = np.random.default_rng(seed)
    return [
        {
            kind: table.lower
            + rng.uniform(-0.5, 1.5, len(table)).clip(0, 1) * (table.upper - table.lower)
            for kind, table in grid.assets.items()
        }
        for _ in range(count)
    ]


def around(grid, plan, width):
    """The grid with its limits moved to within a share ``width`` of the way to a plan."""
    grid = grid.update("lines", reference_capacity=grid.lines.reference)
    for kind, table in grid.assets.items():
        low, high = (plan[kind] + width * (end - plan[kind]) for end in (table.lower, table.upper))
        if len(table):
            grid = grid.update(kind, min_capacity=low, max_capacity=high)
    return grid


def objectives(grid, loss, plans, scenarios=None, **options):
    """What the real layer makes of each plan. An investor's plans move only its own assets."""
    problem = Problem(grid, loss, scenarios, **options)
    return problem.objectives(
        [
            {k: np.where(problem.decisions.free[k], v, problem.start[k]) for k, v in p.items()}
            for p in plans
        ]
    )
