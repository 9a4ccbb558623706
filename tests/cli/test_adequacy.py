"""``gridlayers adequacy``."""

from pathlib import Path

import pandas as pd
import pytest

from tests.cli.common import CASE, SMALL, figures


def test_the_table_matches_a_hand_calculation(run):
    """With the local plant out, 20 MW are lost; with the line out too, 50."""
    Path("pair.m").write_text(CASE)
    Path("rates.csv").write_text("kind,outage_rate,repair_time\nlines,0.5,\ngenerators,0.4,10\n")
    printed = run("adequacy pair.m --outages rates.csv --samples 600 --credits --out here").out
    energy, error, hours, hours_error, *_ = figures(printed, "system")
    assert abs(energy - 0.4 * (0.3 * 20 + 0.7 * 50)) < 3 * error < 3
    assert abs(hours - 0.4) < 3 * hours_error < 0.1
    saved = pd.read_csv("here/adequacy.csv", index_col="bus")
    assert saved.loc["system", "unserved_energy"] == pytest.approx(energy, abs=0.006)
    line = pd.read_csv("here/credits.csv", index_col="kind").loc["lines"]
    assert abs(line["credit"] - 0.3) < 3 * line["credit_error"] < 0.1


def test_a_plan_is_built_first(run, no_pictures):
    run("plan garver --steps 20 --out built")
    line = "adequacy garver --outage-rate 5% --repair-time 8 --samples 20"
    before, after = (figures(run(line + more).out, "system")[0] for more in ("", " --plan built"))
    assert after < before / 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("outage_rate\n0\n", "give --outage-rate or --outages"),
        ("name,rate\nx,1\n", "it needs outage_rate"),
        ("name,outage_rate\nx,0.1\n", "row 1: there is no generator named 'x'"),
        ("kind,outage_rate\nloads,0.1\n", "kind is 'loads'"),
        ("outage_rate\noften\n", "cannot read outage_rate"),
        ("", "as CSV"),
    ],
)
def test_a_bad_table_of_rates_is_named(run, text, words):
    Path("rates.csv").write_text(text)
    assert words in run(f"adequacy {SMALL} --outages rates.csv", code=1).err
