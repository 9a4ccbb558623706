"""The least carbon price, or subsidy, under which investors who minimise cost meet a target.

The target is a cut in emissions from those of the plan with no policy. The subsidy pays a share of
the capital cost of clean plants: one share for all, or one for each site. Each policy is found on
some hours, and judged by what investors would build and emit under it in others. Lines are fixed.
"""

import sys
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools

# A policy of one is this many $/t, or this share of the cost.
TOP_PRICE, TOP_SHARE = 50.0, 0.95
# The length of the first step, and the share of the target that the steps aim at.
REACH, AIM = 0.1, 0.995


def search(outcome, policy, target, steps):
    """The cheapest policy tried that meets the target. ``outcome`` gives emissions and outlay.

    Each step goes to the target by Newton's method. The earlier ones also go down the outlay, along
    the target's tangent.
    """
    best, least = None, np.inf
    for number, reach in enumerate(np.geomspace(REACH, REACH / 10, steps)):
        emissions, outlay = outcome(policy.requires_grad_())
        if emissions <= target and outlay < least:
            best, least = policy.detach(), outlay.item()
        normal, slope = (
            torch.autograd.grad(each, policy, retain_graph=True)[0] for each in (emissions, outlay)
        )
        with torch.no_grad():
            along = slope - normal * (slope @ normal) / (normal @ normal)
            back = normal * (emissions - AIM * target) / (normal @ normal)
            step = back.clamp(-2 * reach, 2 * reach)
            if number < 0.6 * steps:
                step += reach * along / slope.abs().max()
            policy = (policy - step).clamp(0, 1)
    if best is None:
        raise SystemExit("no policy that was tried meets the target; lower --cut, or raise --steps")
    return best


def main(argv=None):
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--hours", type=int, default=48)
    parser.add_argument("--cut", type=float, default=0.15, help="a share of the emissions")
    parser.add_argument("--steps", type=int, default=12)
    args = tools.parse(parser, argv, hours=24, steps=10, cut=0.3)
    grid = tools.load(args)
    plants = grid.generators
    seen, unseen = tools.seen_and_unseen(grid, args.hours, np.random.default_rng(args.seed))
    layer = gl.ExpansionLayer(grid, expand="generators", inputs=["emissions_price"])
    clean = np.flatnonzero(plants.expandable & (plants.emission_rate == 0))
    cost, start = torch.tensor(plants.capital_cost), torch.tensor(plants.start[clean])

    def invest(batch, price=0.0, share=0.0):
        """t/h, and the $/h that change hands."""
        grant = share * cost[clean]
        net = cost.index_add(0, torch.tensor(clean), -grant)
        built = layer(batch | {"emissions_price": price}, capital_cost={"generators": net})
        emissions = (batch["weight"] * built.dispatch.emissions).mean()
        paid = grant @ (built.capacities["generators"][clean] - start) / grid.hours
        return emissions, paid + price * emissions

    def taxed(policy, batch=seen):
        return invest(batch, price=TOP_PRICE * policy[0])

    def subsidised(policy, batch=seen):
        return invest(batch, share=TOP_SHARE * policy)

    before = [invest(batch)[0].item() for batch in (seen, unseen)]
    target, first = (1 - args.cut) * before[0], torch.tensor([0.3], dtype=torch.float64)
    price, share = (search(each, first, target, args.steps // 2) for each in (taxed, subsidised))
    shares = search(subsidised, share.repeat(len(clean)), target, args.steps)
    columns = {"Policy": "", "Cut, seen": ".1%", "$/h, seen": ",.0f"}
    table = tools.Table(
        args.out / "policies.csv", columns | {"Cut, unseen": ".1%", "$/h, unseen": ",.0f"}
    )
    for name, outcome, policy in (
        (f"A carbon price of {TOP_PRICE * price.item():.1f} $/t", taxed, price),
        (f"A subsidy of {TOP_SHARE * share.item():.1%}", subsidised, share),
        ("A subsidy for each site", subsidised, shares),
    ):
        (here, paid), (there, due) = (
            map(float, outcome(policy, batch)) for batch in (seen, unseen)
        )
        table.add(name, 1 - here / before[0], paid, 1 - there / before[1], due)
    return table.frame


if __name__ == "__main__":
    main()
