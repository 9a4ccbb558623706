import pandas as pd
import pytest

import gridlayers as gl


def test_targets_are_planned_for_and_written(run, no_pictures):
    line = "plan garver --at-least investment=900 --at-most shed=1e4 --steps 40 --out results"
    assert "Target InvestmentLoss() >= 900: met" in run(line).out
    table = pd.read_csv("results/targets.csv", index_col="target")
    assert table.met.all() and list(table.limit) == [1e4, 900]
    invested = gl.load_plan("results/plan.json").investment_cost
    assert table.value.iloc[1] == pytest.approx(invested) and invested >= 899.99


def test_a_missed_target_fails_with_the_best_value(run):
    printed = run("plan garver --at-most emissions=-1 --steps 4", code=1)
    assert "the best value reached is" in printed.out + printed.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--at-most co2=5", "NAME=LIMIT"),
        ("--at-least cost=inf", "finite"),
        ("--at-most shed=0 --whole-units", "does not go with"),
    ],
)
def test_mistaken_targets(run, flags, message):
    assert message in run(f"plan garver {flags}", code=2).err
