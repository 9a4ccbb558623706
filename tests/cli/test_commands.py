import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import gridlayers as gl
from gridlayers.cli.arguments import KINDS, build_parser, parse
from gridlayers.grid.kinds import ASSET_KINDS
from gridlayers.planners.gradient.descent import Descent
from gridlayers.solvers.interface import Statistics
from tests.cli.common import CASE, SMALL, figures

ROOT = Path(__file__).resolve().parents[2]


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    return {flag for command in commands for flag in command._option_string_actions} - {"-h"}


def test_help_and_mistyped_flags_import_nothing_heavy():
    for arguments, code in ((["plan", "--help"], 0), (["plan", "garver", "--steps", "x"], 2)):
        command = [sys.executable, "-X", "importtime", "-m", "gridlayers", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
        assert done.returncode == code and "gridlayers.cli" in done.stderr
        assert not re.search(r"\| +(torch|numpy|pandas|matplotlib)$", done.stderr, re.MULTILINE)


@pytest.mark.parametrize("method", ["auto", "joint", "cuts", "gradient"])
def test_every_method_can_be_chosen(method):
    assert parse(["plan", "garver", "--method", method]).method == method


def test_prices_at_a_plan_are_said_to_be_ambiguous(run, monkeypatch):
    captions = {}

    def figure(self, name, *_, caption="", **__):
        captions[name] = caption

    monkeypatch.setattr("gridlayers.cli.outputs.Folder.figure", figure)
    for line, at_a_plan in (
        ("plan garver --steps 1 --out planned", True),
        ("dispatch garver --plan planned --out judged", True),
        ("dispatch garver --out plain", False),
    ):
        printed, written = run(line).out, Path(line.split()[-1], "summary.txt").read_text()
        for text in (printed, written, captions["prices"]):
            assert ("ambiguous" in text and "long_run_prices.csv" in text) == at_a_plan


def test_the_manual_and_the_makefile_match_the_parser():
    manual = (ROOT / "docs" / "command-line.md").read_text()
    assert flags() <= set(re.findall(r"--[a-z-]+", manual)) and KINDS == ASSET_KINDS
    pattern = r"(?:^|/|-m )gridlayers ((?:plan|dispatch|inspect|adequacy) [^#\n]*)"
    commands = re.findall(pattern, manual + (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert len([parse(shlex.split(command)) for command in commands]) > 5


def test_plan_writes_what_it_prints_and_dispatch_reproduces_it(run):
    printed = run(f"plan {SMALL} --emissions-weight 100 --steps 10 --bound --out results")
    assert printed.err == "" and printed.out.startswith("synthetic-4: 4 buses, 1 scenario of 72")
    grid = gl.cases.synthetic(4, 3)
    plan = gl.load_plan("results/plan.json", grid)
    assert plan.objective == pytest.approx(plan.investment_cost + plan.cost + 100 * plan.emissions)
    assert plan.lower_bound < plan.objective < plan.baseline["objective"]
    total = (plan.investment_cost + plan.cost) / grid.loads.demand.sum(axis=1).mean()
    assert figures(printed.out, "Total cost ($/MWh)")[1] == pytest.approx(total, abs=0.006)
    assert Path("results/summary.txt").read_text() in printed.out
    assert pd.read_csv("results/history.csv")["objective"].tolist() == pytest.approx(plan.history)
    assert pd.read_csv("results/dispatch/scenarios.csv")["cost"].mean() == pytest.approx(plan.cost)
    pictures = {path.stem for path in Path("results").glob("*.png") if path.stat().st_size > 5000}
    assert pictures == {"network", "capacity", "convergence", "dispatch", "prices"}

    again = run(f"dispatch {SMALL} --plan results").out
    assert figures(again, "Dispatch cost ($/h)") == pytest.approx([plan.cost], abs=0.06)
    assert "another grid" in run(f"dispatch {SMALL} --plan results --shed-cost 9", 1).err


def test_options_reach_the_planner(run, no_pictures):
    options = "--scenarios 3,10-11,40:60:15 --peak-load 1 --periods 1 --expand generators"
    search = "--steps 4 --batch-size 2 --lr 0.2 --seed 3 --start-from random --solver piqp"
    run(f"plan {SMALL} {options} {search} --shed-cost 900 --shed-weight 50 --out results")
    grid = gl.cases.synthetic(4, 3).replace(shed_cost=900)
    peak = int(grid.loads.demand.sum(axis=1).argmax())
    expected = gl.plan(
        grid,
        gl.CostLoss() + 50 * gl.ShedLoss(),
        scenarios=gl.ScenarioDataset(grid).select(sorted({3, 10, 11, 40, 55, peak})),
        **{"expand": "generators", "steps": 4, "batch_size": 2, "lr": 0.2, "seed": 3},
        **{"start": "random", "solver": "piqp"},
    )
    assert gl.load_plan("results/plan.json", grid).history == pytest.approx(expected.history)


def test_whole_units_reach_garvers_published_optimum(run):
    out = run("plan garver --whole-units --exact --cost-weight 0 --shed-weight 100").out
    assert figures(out, "Investment ($/h)") == [0, 110] and "optimal" in out


def test_the_relaxation_start_stops_at_the_gap(run):
    out = run("plan garver --start-from relaxation --gap 1%").out
    assert figures(out, "Lower bound")[1] <= 1 and ": gap" in out


def test_a_merchant_maximises_profit(run):
    out = run("plan garver --profit clean --expand lines --steps 10").out
    assert "investment - the profit of clean" in out and figures(out, "Objective")[1] < 0


def test_ctrl_c_keeps_the_best_plan_and_the_checkpoint_resumes(run, no_pictures, monkeypatch):
    step = Descent._step

    def interrupted(self):
        if len(self.history) == 27:
            raise KeyboardInterrupt
        return step(self)

    line = "plan garver --emissions-weight 50 --steps 30 --checkpoint state.json --out results"
    with monkeypatch.context() as patch:
        patch.setattr(Descent, "_step", interrupted)
        assert "To resume" in run(line, 130).out
    kept = gl.load_plan("results/plan.json")
    assert kept.stop_reason == "interrupted" and kept.objective == pytest.approx(min(kept.history))
    assert "Resuming" in run(f"{line} --overwrite").out
    resumed = gl.load_plan("results/plan.json")
    assert len(resumed.history) == 30 and resumed.history[:27] == pytest.approx(kept.history)
    assert "--start-from" in run(f"{line} --overwrite --seed 1", 1).err


def test_results_are_checked_before_any_work_and_never_lost(run, monkeypatch):
    monkeypatch.setattr("gridlayers.cli.inputs.load_grid", lambda _: pytest.fail("too late"))
    Path("old/dispatch").mkdir(parents=True)
    Path("old/dispatch/price.csv").write_text("mine")
    Path("taken/plan.json").mkdir(parents=True)
    for line, message in (
        ("plan garver --out old", "--overwrite"),
        ("dispatch garver --out old", "--overwrite"),
        ("plan garver --out old/dispatch/price.csv/below", "not a folder"),
        ("plan garver --out taken --overwrite", "is a folder"),
        ("plan old/expanded.nc --out old --overwrite", "over the grid"),
        ("plan garver --checkpoint new/plan.json --out new", "over the checkpoint"),
    ):
        assert message in run(line, 1).err
    assert Path("old/dispatch/price.csv").read_text() == "mine" and not Path("new").exists()


def test_overwriting_removes_stale_results_and_nothing_else(run, no_pictures):
    Path("garver").mkdir()
    for name in ("expanded.nc", "notes.txt"):
        Path("garver", name).write_text("earlier")
    run("plan garver --steps 1 --out garver --overwrite")
    assert Path("garver/notes.txt").exists() and not Path("garver/expanded.nc").exists()


def test_dispatch_of_a_matpower_case_is_as_worked_by_hand(run, no_pictures):
    Path("pair.m").write_text(CASE)
    out = run("dispatch pair.m --out results").out
    assert figures(out, "Dispatch cost ($/h)") == [1100]
    assert figures(out, "Price, by demand ($/MWh)") == [40]
    assert figures(out, "Lowest price ($/MWh)") == [10] and "no rates given" in out
    assert pd.read_csv("results/dispatch/flow.csv").iloc[0, -1] == pytest.approx(30)
    [warned] = run("plan pair.m").err.splitlines()
    assert warned.startswith("gridlayers: warning: no asset is free")


def test_scenarios_in_several_batches_add_up(run, monkeypatch, no_pictures):
    whole = run(f"dispatch {SMALL} --periods 8").out
    monkeypatch.setattr("gridlayers.problem.problem._CHUNK_SIZE", 1)
    run(f"dispatch {SMALL} --periods 8 --out results")
    costs = pd.read_csv("results/dispatch/scenarios.csv", index_col="scenario")["cost"]
    assert costs.index.tolist() == list(range(9))
    assert figures(whole, "Dispatch cost ($/h)") == pytest.approx([costs.mean()], abs=0.06)


def test_fallbacks_are_visible(run, monkeypatch):
    counts = property(lambda _: Statistics(scenarios=200, fallbacks=3))
    monkeypatch.setattr(gl.DispatchLayer, "statistics", counts)
    assert "200 scenarios solved, 3 (1.50%) by a fallback" in run("plan garver --steps 0").out


def test_inspect_counts_what_garver_has(run):
    out = run("inspect garver --out results").out
    assert "6 buses in 2 islands" in out and "peak 760.0 MW" in out
    assert figures(out, "lines, AC")[:3] == [15, 580, 15]
    assert len(pd.read_csv("results/assets.csv")) == 18 and Path("results/network.png").exists()


@pytest.mark.slow
def test_a_pypsa_plan_is_written_as_an_expanded_network(run, no_pictures, data):
    run(f"plan {shlex.quote(str(data / 'ac-dc-meshed.nc'))} --steps 5 --out results")
    plan, expanded = gl.load_plan("results/plan.json"), gl.read("results/expanded.nc")
    assert plan.objective < plan.baseline["objective"]
    assert expanded.lines.capacity == pytest.approx(plan.capacities["lines"].numpy(), abs=1e-3)
    out = run("dispatch results/expanded.nc").out
    assert figures(out, "Dispatch cost ($/h)") == pytest.approx([plan.cost], rel=1e-4)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "choose a command"),
        ("plan", 2, "GRID"),
        ("plan garver --step 3", 2, "unrecognised arguments: --step 3"),
        ("plan garver --emissions-weight nan", 2, "finite number"),
        ("plan garver --gap 5", 2, "such as 0.01 or 1%"),
        ("plan garver --expand wires", 2, "'wires' is not one of generators"),
        ("plan garver --scenarios 9-3", 2, "'9-3' is not like"),
        ("plan garver --exact", 2, "--exact needs --whole-units"),
        ("plan garver --whole-units --smoothing 0", 2, "does not go with --whole-units"),
        ("plan garver --cost-weight 0", 2, "needs --emissions-weight"),
        ("plan garver --out ''", 2, "empty"),
        ("plan graver", 1, "built-in grid (garver, synthetic)"),
        ("inspect 'missing\n\x1b[2J.nc'", 1, "no such file"),
        ("inspect synthetic:busses=9", 1, "'busses=9' is not understood"),
        ("plan garver --periods 24", 1, "from 1 to the grid's 1 snapshots"),
        ("plan garver --scenarios 0-999999999999", 1, "there is no scenario 999999999999"),
        ("plan garver --peak-load 2", 1, "--peak-load asks for 2"),
        ("plan garver --profit nobody", 1, "is named 'nobody'"),
        ("plan garver --start-from relax", 1, "nor one of current, random, relaxation"),
        (f"plan {SMALL} --whole-units", 1, "unit_size"),
        ("dispatch garver --plan missing.json", 1, "cannot read"),
        ("dispatch garver --shed-cost none", 1, "infeasible"),
    ],
)
def test_a_mistake_gets_one_line(run, line, code, message):
    [said] = run(line, code).err.splitlines()
    assert said.startswith("gridlayers: error: ") and message in said and said.isprintable()


def test_progress_shows_only_on_a_terminal(run, monkeypatch):
    line = f"plan {SMALL} --steps 2 --shed-cost 500"
    assert run(line).err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "2/2" in run(line).err
    assert run(f"{line} --quiet").err == ""


def test_a_convex_file_is_planned_to_its_optimum_with_a_bound(run, data):
    out = run(f"plan {shlex.quote(str(data / 'planning/power-to-gas.nc'))} --shed-cost none").out
    assert "Lower bound: 17,769.4 $/h (gap 0.00%)" in out and "iterations: gap" in out


def test_the_method_and_the_time_limit_can_be_chosen(run):
    assert "Stopped: time limit" in run(f"plan {SMALL} --method gradient --time-limit 1e-9").out
    assert "--method cuts needs a convex problem" in run("plan garver --method cuts", 1).err


def test_retirement_is_not_negative_building_nor_a_negative_total_cost(run, data):
    out = run(f"plan {shlex.quote(str(data / 'ac-dc-meshed.nc'))} --expand generators").out
    assert "\nRetired " in out and not re.search(r"-[\d,.]+ MW", out)
    before, after = figures(out, "Total cost ($/MWh)")
    [demand] = figures(out.replace(" MW ", " "), "Mean demand")[:1]
    saved = figures(out, "Objective ($/h)")
    assert after > 0 and before - after == pytest.approx((saved[0] - saved[1]) / demand, rel=1e-3)


def test_warnings_about_the_plan_name_flags(run):
    said = run("plan garver --steps 2 --expand generators,lines --lr 1e-3").err
    assert "--shed-cost none" in said and "use --whole-units" in said


def test_a_code_page_and_a_part_to_ignore_can_be_given(run):
    Path("net").mkdir()
    bus = "Южная"
    for name, text in (("buses", f"name\n{bus}"), ("loads", f"name,bus,p_set\nd,{bus},5")):
        Path(f"net/{name}.csv").write_text(text, encoding="cp1251")
    Path("net/global_constraints.csv").write_text("name,type,constant\nodd,my_own_kind,1\n")
    said = run("inspect net --encoding cp1251", 1).err
    [remedy] = re.findall(r"--ignore '[^']+'", said)
    assert "1 bus" in run(f"inspect net --encoding cp1251 {remedy}").out


def test_no_flag_is_taken_for_one_of_torchruns():
    from torch.distributed.run import get_args_parser

    ours = sorted(flags())
    assert get_args_parser().parse_args(["-m", "gridlayers", *ours]).training_script_args == ours


@pytest.mark.slow
def test_under_torchrun_only_the_first_rank_prints_and_writes(run, no_pictures):
    line = f"plan {SMALL} --steps 5 --out"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    loopback = [
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    command = [*torchrun, *loopback, "-m", "gridlayers", *line.split(), "shared"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Plan for synthetic-4") == done.stdout.count("Wrote") == 1
    run(f"{line} alone")
    shared, alone = (gl.load_plan(f"{name}/plan.json") for name in ("shared", "alone"))
    assert shared.objective == pytest.approx(alone.objective, rel=1e-5)
