"""What the fixtures hold. Run as a script, this writes them with the installed gridlayers.

A released format's fixtures are written once, by that release, and never again.
"""

import json
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import torch

import gridlayers as gl


def grid():
    """Every kind of component, and time series."""
    return gl.Grid(
        ["a", "b"],
        loads=gl.Loads("town", bus="b", demand=[60.0, 140.0, 90.0, 120.0]),
        generators=gl.Generators(
            ["coal", "gas"],
            bus=["a", "b"],
            capacity=[150, 60],
            marginal_cost=[20, 70],
            emission_rate=[1.0, 0.4],
            extendable=[False, True],
            capital_cost=40,
        ),
        lines=gl.Lines(
            "tie", bus0="a", bus1="b", susceptance=500, capacity=50, extendable=True, capital_cost=9
        ),
        links=gl.Links("cable", bus0="a", bus1="b", capacity=10, efficiency=0.9),
        storage_units=gl.StorageUnits(
            "battery", bus="b", capacity=5, cyclic=True, extendable=True, capital_cost=30
        ),
        stores=gl.Stores("tank", bus="b", capacity=8, cyclic=True),
    )


def sunny_days():
    """Four days of sun, a battery that starts empty, and a dear supply."""
    daylight = [[1.0, 0.8 * (8 <= hour % 24 < 16)] for hour in range(96)]
    return gl.Grid(
        ["b"],
        loads=gl.Loads("d", bus="b", demand=100),
        generators=gl.Generators(
            ["grid", "sun"],
            bus="b",
            capacity=[200, 0],
            marginal_cost=[120, 0],
            availability=daylight,
            extendable=[False, True],
            capital_cost=300,
        ),
        storage_units=gl.StorageUnits(
            "battery", bus="b", extendable=True, capital_cost=600, max_hours=4
        ),
        shed_cost=None,
    )


def model():
    contract = gl.Contract(price=40, power=5, bus="b")
    loss = gl.CostLoss() + 50 * gl.EmissionsLoss() + gl.ProfitLoss("gas", contracts=contract)
    loss += 0.1 * gl.CVaRLoss(gl.ShedLoss(), 0.5) + 0.01 * gl.PaymentLoss()
    loss = loss + gl.InequityLoss([["a"], ["b"]])
    parts = {"layer": gl.DispatchLayer(grid(), 4), "capacities": gl.Capacities(grid())}
    return torch.nn.ModuleDict(parts | {"loss": loss})


def value(model):
    layer = model["layer"]
    batch = gl.ScenarioDataset(layer.grid, layer.periods).batch()
    return model["loss"](layer(batch, model["capacities"]())).item()


def write(folder):
    trained = model()
    for parameter in trained.parameters():
        parameter.data += 0.1
    torch.save(trained, folder / "model.pt")
    torch.save(trained.state_dict(), folder / "state.pt")
    scenarios = gl.ScenarioDataset(grid(), 4)
    plan = gl.plan(grid(), gl.CostLoss(), steps=5)
    objects = {
        "grid": grid(),
        "scenarios": scenarios,
        "plan": plan,
        "frontier": gl.frontier(grid(), [0, 100], steps=5),
        "bound": gl.lower_bound(grid(), gl.CostLoss()),
        "dispatch": trained["layer"](scenarios.batch()),
        "statistics": trained["layer"].statistics,
        "names": [gl.Status.FALLBACK, gl.GridError, gl.plan, gl.cases.garver, gl.plot.network],
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    facts = {"value": value(trained), "fingerprint": grid().fingerprint, "cost": plan.cost}
    with mock.patch("os.fsync", side_effect=[None, None, OSError]), suppress(gl.GridError):
        gl.plan(sunny_days(), gl.CostLoss(), checkpoint=folder / "checkpoint-days-v1.json")
    (folder / "facts.json").write_text(json.dumps(facts) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
