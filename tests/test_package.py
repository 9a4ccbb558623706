"""The package as a whole: its imports, its public names and its manual."""

import ast
import graphlib
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gridlayers as gl
from tests import lowest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    *("names", "errors", "grid", "cases", "io", "solvers", "layer", "losses", "learning"),
    *("problem", "reliability", "expansion", "bounds", "planners"),
    *("plot", "api", "cli", "__main__"),
]


def level(module):
    name = module.removeprefix("gridlayers.") + "."
    return max(i for i, layer in enumerate(LAYERS) if name.startswith(layer + "."))


def test_imports_point_one_way():
    for path in set((ROOT / "gridlayers").rglob("*.py")) - {ROOT / "gridlayers/__init__.py"}:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gridlayers."):
                assert level(node.module) <= level(module), (module, node.module)
                if module.startswith("gridlayers.solvers"):
                    assert node.module.split(".")[1] in ("solvers", "errors", "names"), module


def test_no_modules_import_each_other():
    imports = {}
    for path in (ROOT / "gridlayers").rglob("[!_]*.py"):
        found = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        imports[".".join(path.relative_to(ROOT).with_suffix("").parts)] = {
            name for n in found for name in (n.module, *(f"{n.module}.{a.name}" for a in n.names))
        }
    graphlib.TopologicalSorter(imports).prepare()  # raises a CycleError that names the modules
    assert not list((ROOT / "gridlayers").rglob("_[!_]*.py")), "modules have plain names"


def test_examples_import_nothing_from_the_benchmarks():
    for path in (ROOT / "examples").glob("*.py"):
        assert not re.search(r"^\s*(from|import) benchmarks", path.read_text(), re.MULTILINE), path


def test_public_classes_pickle_under_the_package_name():
    classes = [each for name in gl.__all__ if isinstance(each := getattr(gl, name), type)]
    loss = 2 * gl.CostLoss() + len
    inner = [*loss.modules(), *gl.Capacities(gl.cases.garver()).modules()]
    classes += [type(each) for each in inner if not type(each).__module__.startswith("torch")]
    for each in classes:
        assert each.__module__ == "gridlayers" and pickle.loads(pickle.dumps(each)) is each


@pytest.mark.slow
def test_the_core_works_without_the_extras_and_names_them():
    script = """
import sys
import gridlayers as gl
assert "torch" not in sys.modules
sys.modules.update(dict.fromkeys(["pypsa", "casadi", "moreau"]))
grid = gl.cases.garver()
gl.DispatchLayer(grid, solver="piqp")(gl.ScenarioDataset(grid)[0])
assert "matplotlib" not in sys.modules
for call in (
    lambda: gl.to_pypsa(grid),
    lambda: gl.plan_ipopt(grid, gl.CostLoss()),
    lambda: gl.DispatchLayer(grid, solver="moreau"),
):
    try:
        call()
    except ModuleNotFoundError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert re.findall(r'pip install "\.\[(\w+)\]"', done.stdout) == ["pypsa", "ipopt", "moreau"]


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`gl\.(\w+)", (ROOT / "docs/api.md").read_text()))
    assert listed == set(dir(gl))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def run_examples(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), flags=re.DOTALL):
        exec(block, names)
    return names


def test_the_readmes_loop_improves_the_grid():
    names = run_examples("README.md")
    layer, capacities, objective = names["layer"], names["capacities"], names["objective"]
    everything = names["days"].batch()
    planned = capacities.investment_cost() + objective(layer(everything, capacities()))
    assert planned < 0.9 * objective(layer(everything))


def test_the_layer_pages_examples():
    names = run_examples("docs/layer.md")
    price = names["dispatch"].duals["energy"].item() / 24
    assert names["energy"].grad.item() == pytest.approx(price, rel=1e-4)


def test_the_expansion_layer_pages_examples():
    names = run_examples("docs/expansion-layer.md")
    assert names["built"].objective.item() == pytest.approx(names["plan"].objective, rel=1e-3)


@pytest.mark.slow
def test_the_adequacy_pages_examples():
    names = run_examples("docs/adequacy.md")
    assert names["table"].loc["system", "unserved_energy"] > 0 < names["credits"]["credit"].max()
    assert names["found"].ranges["exact"].all()
    assert names["plan"].shed < names["plan"].baseline["shed"]


def test_the_security_pages_example():
    names = run_examples("docs/security.md")
    assert names["before"]["loading"].max() > 1.1
    assert names["after"]["loading"].max() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("page", ["tutorial-planning.md", "tutorial-layer.md"])
def test_a_tutorial_prints_what_it_shows_and_draws_its_picture(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names, number = (ROOT / "docs" / page).read_text(), {}, r"\d[\d,]*\.?\d*"
    for code, shown in re.findall(r"```python\n(.*?)```(?:\s+```text\n(.*?)```)?", text, re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
        found, expected = (
            [float(each.replace(",", "")) for each in re.findall(number, words)]
            for words in (printed, shown)
        )
        # The last digit of a rounded figure may differ on another CPU.
        assert found == pytest.approx(expected, rel=5e-3, abs=1)
    pictures = set(re.findall(r"\(figures/(.*?)\)", text))
    assert pictures == {path.name for path in tmp_path.glob("*.png")} != set()


def test_the_learning_pages_examples():
    names = run_examples("docs/learning.md")
    assert all(names[key].grad.abs().sum() > 0 for key in ("costs", "demand", "share"))
    assert (names["feasible"].cost > names["layer"](names["batch"]).cost).all()


def test_the_lowest_versions_come_from_the_declared_ranges():
    project = {
        "name": "ours",
        "dependencies": ["a>=1.9,<2", "b >= 3.post1"],
        "optional-dependencies": {"x": ["ours[y]", "a>=1.10"], "y": ["c>=4"], "dev": ["d"]},
    }
    assert lowest.floors(project, False) == {"a": "1.9", "b": "3.post1"}
    assert lowest.floors(project, True) == {"a": "1.10", "b": "3.post1", "c": "4"}
    with pytest.raises(ValueError, match="no lowest version"):
        lowest.floors(project | {"dependencies": ["a<2"]}, False)
    assert {"torch", "pypsa"} < set(lowest.floors(lowest.project(), True))
