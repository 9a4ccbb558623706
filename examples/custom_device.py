"""Add a flexible load and an interface limit in cvxpy, and get their duals and gradients."""

import cvxpy as cp
import torch

import gridlayers as gl

GRID = gl.Grid(
    ["hills", "port", "city"],
    loads=gl.Loads("homes", bus="city", demand=[60, 80, 160, 140]),
    generators=gl.Generators(
        ["hydro", "gas", "geothermal"],
        bus=["hills", "city", "city"],
        capacity=[300, 300, 0],
        marginal_cost=[10, 70, 0],
        extendable=[False, False, True],
        capital_cost=[0, 0, 4 * 35],  # $35 per MW for each of the four hours
    ),
    lines=gl.Lines(
        ["direct", "to port", "port to city"],
        bus0=["hills", "hills", "port"],
        bus1=["city", "port", "city"],
        susceptance=1000,
        capacity=200,
    ),
)


def electric_cars(model):
    """Cars that must take ``car_energy`` MWh in all, at up to 35 MW."""
    charging = cp.Variable(model.periods, name="charging")
    energy = cp.Parameter(name="car_energy", value=50.0)
    model.constrain("charging_min", charging >= 0)
    model.constrain("charging_max", charging <= 35)
    model.constrain("cars_charged", cp.sum(charging) >= energy)
    model.inject("city", -charging)


def export_limit(model):
    """A limit on the sum of the two lines that leave the hills."""
    lines = model.grid.lines.index(["direct", "to port"])
    limit = cp.Parameter(name="export_limit", value=110.0)
    model.constrain("exports", cp.sum(model.expressions["flow"][:, lines], axis=1) <= limit)


def main(steps=None):
    devices, day = [electric_cars, export_limit], gl.ScenarioDataset(GRID, periods=4)
    layer = gl.DispatchLayer(GRID, periods=4, devices=devices)
    limit = torch.tensor(110.0, dtype=torch.float64, requires_grad=True)
    dispatch = layer(day[0] | {"export_limit": limit})
    dispatch.cost.backward()
    print("charging, MW:", dispatch.values["charging"].detach().numpy().round(1))
    print("worth of the interface, $/MWh:", dispatch.duals["exports"].detach().numpy().round(1))
    print(f"one more MW of it changes the cost by {limit.grad:.1f} $/h\n")

    plan = gl.plan(GRID, gl.CostLoss(), scenarios=day, devices=devices, steps=steps)
    print(plan)
    return dispatch, limit.grad, plan


if __name__ == "__main__":
    main()
