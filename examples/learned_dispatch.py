"""Train a small graph network to dispatch a grid's hours, and judge it on days it has not seen.

python examples/learned_dispatch.py rts-gmlc.nc

It needs no solved examples. Its loss is the cost of its generation once that is made feasible. A
second term, the proposal's own cost with a price on its violations, keeps the proposal itself near
to feasible. Without a file the grid is synthetic.
"""

import sys
import warnings

import torch
from torch import nn

import gridlayers as gl

PENALTY = 600.0  # $/h for each MW of violation, which is more than shedding costs
OWN_WEIGHT = 0.05  # of the second term


def mlp(inputs, width, outputs):
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))


def standardised(features):
    return (features - features.mean(0)) / features.std(0).clamp(min=1e-6)


class Dispatcher(nn.Module):
    """Passes messages between buses. Gives the share used of each plant, and shed of each load."""

    def __init__(self, graph, width=32, rounds=3):
        super().__init__()
        self.graph = graph
        names, plants = graph.feature_names["generators"], graph.features["generators"]
        self.capacity, self.plants = plants[:, names.index("capacity")], standardised(plants)
        self.edges = standardised(graph.edge_attr)
        self.scale = graph.x[:, graph.feature_names["x"].index("demand")].mean()
        self.place = nn.Parameter(0.1 * torch.randn(graph.num_nodes, width))
        self.encode = nn.Linear(2, width)
        self.gates = nn.ModuleList(nn.Linear(self.edges.shape[1], width) for _ in range(rounds))
        self.updates = nn.ModuleList(mlp(3 * width, width, width) for _ in range(rounds))
        self.decode, self.shed = mlp(width + plants.shape[1], width, 1), mlp(width, width, 1)

    def forward(self, batch):
        graph, (source, target) = self.graph, self.graph.edge_index
        available = self.capacity * batch["availability"][:, 0].float()
        demand = graph.to_buses("loads", batch["demand"][:, 0].float())
        signals = torch.stack([demand, graph.to_buses("generators", available)], dim=-1)
        state = self.place + self.encode(signals / self.scale)
        for gate, update in zip(self.gates, self.updates, strict=True):
            messages = state[:, source] * gate(self.edges).sigmoid()
            received = torch.zeros_like(state).index_add(1, target, messages)
            whole = state.mean(1, keepdim=True).expand_as(state)  # The balance is the whole grid's.
            state = state + update(torch.cat([state, received, whole], dim=-1))
        plants = self.plants.expand(len(state), -1, -1)
        share = self.decode(torch.cat([state[:, graph.bus["generators"]], plants], dim=-1))
        shed = (self.shed(state[:, graph.bus["loads"]]) - 4).sigmoid()
        return {
            "generation": share.sigmoid().mT * available[:, None],
            "shed": shed.mT * batch["demand"].relu(),
        }


def repaired(layer, proposal, batch):
    """The nearest feasible generation. With no shedding proposed, it sheds only where it must."""
    return gl.project_dispatch(layer, {"generation": proposal["generation"]}, batch)


def total(violations):
    """MW in each scenario, over all constraints."""
    return sum(amount.flatten(1).sum(1) for amount in violations.values())


def report(label, layer, proposal, batch, optimum):
    dispatch, violations = gl.evaluate_dispatch(layer, proposal, batch)
    gap = 100 * (dispatch.cost.sum() / optimum.sum() - 1).item()
    overload = (violations["flow_min"] + violations["flow_max"]).flatten(1).sum(1).mean()
    imbalance, worst = violations["balance"].flatten(1).sum(1).mean(), total(violations).max()
    print(f"{label:<22}{gap:>9.2f}%{imbalance:>12.1f}{overload:>12.1f}{worst:>12.1f}")
    return {"gap": gap, "worst": worst.item()}


def main(grid, steps=1500, seed=0):
    torch.manual_seed(seed)
    hours, layer = gl.ScenarioDataset(grid), gl.DispatchLayer(grid)
    held_out = torch.arange(len(hours)) // 24 % 5 == 4  # every fifth day
    training, unseen = (~held_out).nonzero()[:, 0], hours.batch(held_out.nonzero()[:, 0])
    network, optimum = Dispatcher(gl.GridGraph(grid)), layer(unseen).cost
    with torch.no_grad():
        untrained = repaired(layer, network(unseen), unseen)

    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
    for _ in range(steps):
        batch = hours.batch(training[torch.randint(len(training), (32,))])
        proposal = network(batch)
        proposed, violations = gl.evaluate_dispatch(layer, proposal, batch)
        own = proposed.cost + PENALTY * total(violations)
        loss = repaired(layer, proposal, batch).cost + OWN_WEIGHT * own
        optimizer.zero_grad()
        loss.mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()

    print(f"On {len(optimum)} unseen hours; violations are in MW")
    print(f"{'':<22}{'cost gap':>10}{'imbalance':>12}{'overloads':>12}{'worst hour':>12}")
    with torch.no_grad():
        proposal = network(unseen)
        proposals = {
            "untrained, projected": untrained.values,
            "trained": proposal,
            "trained, projected": repaired(layer, proposal, unseen).values,
        }
        return {k: report(k, layer, each, unseen, optimum) for k, each in proposals.items()}


if __name__ == "__main__":
    warnings.simplefilter("once")
    main(gl.read(sys.argv[1]) if sys.argv[1:] else gl.cases.synthetic(buses=20, days=100))
