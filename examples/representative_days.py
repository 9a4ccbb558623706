"""Learn a few weighted days whose least-cost plan does well over the whole year.

The days are chosen from every other day of the year, and each plan is judged on the days between.
Lines are fixed, and the market pays for carbon, so that the weather matters.
"""

import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools

EXPAND, CARBON_PRICE = ["generators", "links", "storage_units"], 100


def main(argv=None):
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--days", type=int, default=4)
    parser.add_argument("--steps", type=int, default=30)
    args = tools.parse(parser, argv, days=2, steps=4)
    grid = tools.load(args).replace(emissions_price=CARBON_PRICE)
    year, market = gl.ScenarioDataset(grid, 24), gl.CVaRLoss.preferred_by(grid)
    seen, unseen = (year.select(range(first, len(year), 2)) for first in (0, 1))

    def learned(count, steps):
        return gl.representative_days(seen, count, expand=EXPAND, steps=steps, seed=args.seed)

    def with_peak():
        """The usual remedy for the peaks that k-means averages away."""
        typical, peak = learned(args.days - 1, 0), seen.peak_load(1).batch()
        typical["weight"] *= (len(seen) - 1) / (args.days - 1)
        days = {key: torch.cat([typical[key], peak[key]]) for key in typical}
        return days | {"weight": days["weight"] / days["weight"].mean()}

    choices = {
        "Peak days": tools.peaks(seen, args.days // 2).batch(),
        "k-means": learned(args.days, 0),
        "k-means and the peak day": with_peak(),
        "Learned": learned(args.days, args.steps),
    }
    layer = gl.ExpansionLayer(grid, 24, expand=EXPAND)
    plans = {name: layer(days).capacities for name, days in choices.items()}
    plans["All days seen"] = gl.plan(grid, market, scenarios=seen, expand=EXPAND).capacities
    columns = {"Planned for": "", "Seen ($/h)": ",.0f", "Unseen ($/h)": ",.0f"}
    table = tools.Table(args.out / "days.csv", columns)
    for name, plan in plans.items():
        table.add(name, *(tools.evaluate(days, market, plan).objective for days in (seen, unseen)))
    return table.frame


if __name__ == "__main__":
    main()
