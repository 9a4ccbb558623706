"""Harmless oddities are read as PyPSA reads them, and nothing is misread in silence."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gridlayers as gl
from gridlayers.cli import main
from gridlayers.grid.arguments import DEFAULT_SHED_COST
from tests.io.pypsa_helpers import dispatch, optimize, pypsa

pytestmark = pytest.mark.filterwarnings("error::gridlayers.GridWarning")
FROM_PYPSA = "name,pypsa_version\nstudy,1.0.0\n"


@pytest.fixture
def folder(tmp_path):
    def write(encoding="utf-8", **files):
        for name, text in ({"buses": "name\na\n"} | files).items():
            (tmp_path / f"{name.replace('__', '-')}.csv").write_text(text, encoding=encoding)
        return tmp_path

    return write


def network(demand, buses="a"):
    n = pypsa.Network()
    n.set_snapshots(range(len(demand)))
    n.add("Bus", list(buses))
    n.add("Load", "town", bus=buses[-1], p_set=pd.Series(demand, dtype=float))
    n.add("Generator", "peaker", bus=buses[-1], p_nom=500, marginal_cost=100)
    return n


@pytest.mark.slow
def test_rounding_noise_is_mended_and_pypsa_agrees():
    n = network([50, 90])
    n.add("Generator", "pv", bus="a", p_nom=10, p_max_pu=pd.Series([1, -1e-12]))
    n.add("Generator", "tight", bus="a", p_nom_extendable=True, p_nom_min=0.1 + 0.2, p_nom_max=0.3)
    n.add("Generator", "below", bus="a", p_nom_extendable=True, p_nom_min=-5, capital_cost=1e4)
    n.add("Generator", "firm", bus="a", p_nom=5, p_min_pu=0.1 + 0.2, p_max_pu=0.3)
    n.add("StorageUnit", "dam", bus="a", p_nom=5, p_min_pu=1e-13, standing_loss=-1e-15)
    n.add("Store", "tank", bus="a", e_nom=5, e_max_pu=pd.Series([-1e-12, 1]))
    grid = gl.read(n)
    assert grid.shed_cost is DEFAULT_SHED_COST
    assert dispatch(grid).cost.item() == pytest.approx(optimize(n), rel=1e-6)
    n.c.generators.dynamic.p_max_pu.loc[1, "pv"] = -1e-5
    with pytest.raises(gl.GridError, match=r"'pv' at snapshot 1: .* \(0 > -1e-05\)"):
        gl.read(n)


def test_a_curve_that_rounding_has_dented():
    n = network([100])
    curve = {0: 0, 0.3: 20.01, 0.6: 20.0, 1: 30}
    n.add("Generator", "unit", bus="a", p_nom=100, marginal_cost=curve)
    assert dispatch(gl.read(n)).cost.item() == pytest.approx(30 * 20.01 + 30 * 20 + 40 * 30, 1e-6)
    n.c.generators.piecewise["marginal_cost"].loc[1, ("unit", "marginal_cost")] = 21
    with pytest.raises(gl.GridError, match=r"from 21 to 20 at 0\.3"):
        gl.read(n)


def test_blank_cells_take_their_defaults_with_one_warning(folder):
    path = folder(
        buses="name,carrier\na,\nb,\nh,H2\n",
        lines="name,bus0,bus1,x,s_nom\nab,a,b,0.5,9\n",
        generators="name,bus,p_nom,p_max_pu,active\ng,a,9,,\nh,a,,0.5,False\n",
    )
    with pytest.warns(gl.GridWarning) as caught:
        grid = gl.read(path)
    [message] = [str(warning.message) for warning in caught]
    assert "p_max_pu of Generator 'g' is 1" in message and "carrier of Bus 'a' (and 1" in message
    assert grid.generators.availability.tolist() == [1, 0.5]
    assert (grid.generators.active.tolist(), grid.lines.susceptance) == ([True, False], 2)


def test_a_weighting_that_is_not_given(folder):
    with pytest.warns(gl.GridWarning, match="no stores or generators weighting"):
        snapshots = gl.read(folder(snapshots="snapshot,objective\nnow,3\n")).snapshots
    assert (snapshots.weight, snapshots.duration) == (3, 1)


def test_a_load_without_its_series(folder):
    path = folder(
        loads="name,bus,p_set\nx,a,0\ny,a,0\nz,a,3\n",
        snapshots="snapshot\n0\n1\n",
        loads__p_set="snapshot,x\n0,1\n1,2\n",
    )
    with pytest.warns(gl.GridWarning, match="none for 'y', whose"):
        assert gl.read(path).loads.demand.tolist() == [[1, 0, 3], [2, 0, 3]]


@pytest.mark.parametrize(
    ("header", "about", "capacity", "message"),
    [
        ("name,bus,P_nom", {"network": FROM_PYPSA}, 0, "'P_nom' is taken for one of your own"),
        ("name,bus,P_nom", {}, 5, "'P_nom' is read as p_nom"),
        ("name,bus,p_nom_extendible", {}, 0, "if you mean p_nom_extendable"),
    ],
)
def test_a_title_that_is_nearly_an_attribute(folder, header, about, capacity, message):
    with pytest.warns(gl.GridWarning, match=message):
        assert (
            gl.read(folder(generators=f"{header}\ng,a,5\n", **about)).generators.capacity
            == capacity
        )


def test_only_numbers_prove_a_decimal_mark(folder):
    plants = "name;bus;p_nom;version;marginal_cost\ng;1.1;1.200;2.5;{}\n"
    with pytest.raises(gl.GridError, match=r"'1\.200' could be"):
        gl.read(folder(buses="name;v_nom\n1.1;380\n", generators=plants.format(3)))
    path = folder(buses="name;v_nom\n1.1;380\n", generators=plants.format("1.000,5"))
    assert gl.read(path).generators.capacity == 1200


def test_rows_of_totals_are_left_out_but_a_plant_called_total_is_not(folder):
    path = folder(
        buses="name,v_nom\na,1\nSum,1\nTotal,2\n",
        generators="name,bus,p_nom\nTotal,Sum,5\nGesamt,,5\n",
        loads="name,bus\nx,a\n",
        snapshots="snapshot\npeak\nnight\nTotal\n",
        loads__p_set="snapshot,x\npeak,1\nnight,2\nTotal,3\n",
    )
    with pytest.warns(gl.GridWarning, match="row of totals"):
        grid = gl.read(path)
    assert (grid.buses.name, grid.generators.name) == (("a", "Sum"), ("Total",))
    assert grid.loads.demand.tolist() == [[1], [2]]


def test_columns_come_in_any_order(folder):
    grid = gl.read(
        folder(
            buses="id,name\na,Alpha\n",
            generators="owner,p_nom,name,bus\nus,5,g,a\n",
            loads="id,bus,name\n7,a,x\n",
            snapshots="objective,snapshot,stores,generators\n3,peak,1,1\n4,night,1,1\n",
            loads__p_set="x,snapshot\n1,peak\n2,night\n",
        )
    )
    assert (grid.buses.name, grid.generators.name, grid.loads.name) == (("a",), ("g",), ("x",))
    assert (grid.loads.demand.tolist(), grid.hours) == ([[1], [2]], 7)


def test_names_that_only_look_alike(folder):
    with pytest.raises(gl.GridError, match=re.escape(r"'u\u0308' differs from '\xfc'")):
        gl.read(folder(buses="name\n\xfc\n", loads="name,bus\nx,u\u0308\n"))
    lines = "name,bus0,bus1,x,r\nab,a,b,1,2\n"
    with pytest.warns(gl.GridWarning, match="did you mean 'AC'"):
        gl.read(folder(buses="name,carrier\na,ac.\nb,AC\n", loads="name,bus\nx,a\n", lines=lines))


def test_another_code_page(folder):
    name = "\u0416\u0438\u0433\u0443\u043b\u0438"
    path = folder("cp1251", generators=f"name,bus\n{name},a\n")
    with pytest.warns(gl.GridWarning, match=r"generators\.csv: .*encoding="):
        gl.read(path)
    assert gl.read(path, encoding="cp1251").generators.name == (name,)
    with pytest.raises(gl.GridError, match="no known encoding"):
        gl.read(path, encoding="cyrilic")


@pytest.mark.parametrize(("carrier", "capped", "hint"), [("Gas", 0, "'gas'"), ("oil", 1, "add it")])
def test_a_carrier_that_is_not_listed(carrier, capped, hint):
    n = network([1])
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.add("Generator", "plant", bus="a", carrier=carrier)
    n.add("GlobalConstraint", ["co2"] * capped, sense="<=", constant=5)
    with pytest.warns(gl.GridWarning, match=f"'plant': its carrier '{carrier}' .*{hint}"):
        gl.read(n)


@pytest.mark.slow
def test_following_each_refusals_remedy_reads_the_network_and_leaves_it_unchanged():
    n = network([10], "ab")
    n.add("Generator", "odd", bus="b", p_nom=5, maintainable=True, efficiency={0: 0, 1: 0.5})
    n.add("Link", "lost", bus0="a", bus1="nowhere")
    before, ignore = n.copy(), []
    for _ in range(3):
        with pytest.raises(gl.GridError) as refusal:
            gl.read(n, ignore=ignore)
        ignore += re.findall(r"ignore='(.*?)'", str(refusal.value))
    grid = gl.read(n, ignore=ignore)
    assert n.equals(before) and optimize(gl.to_pypsa(grid)) == pytest.approx(500)
    with pytest.raises(gl.GridError, match="no attribute 'pnom'"):
        gl.read(n, ignore="generators.pnom")


def test_the_command_line_names_remedies_by_their_flags(folder, capsys):
    path = str(folder("cp1251", generators="name,bus,maintainable\n\u0416,a,True\n"))
    assert main(["inspect", path]) == 1
    printed = capsys.readouterr().err
    assert "--encoding cp1251" in printed and "--ignore 'generators.maintainable'" in printed


@pytest.mark.slow
def test_one_series_does_not_cost_a_full_table(folder):
    count = 2000
    rows = "".join(f"{i},0.5\n" for i in range(count))
    path = folder(
        generators="name,bus,p_nom\n" + "".join(f"g{i},a,1\n" for i in range(count)),
        snapshots="snapshot,note\n" + rows,
        generators__p_max_pu="snapshot,g7\n" + rows,
    )
    tracemalloc.start()
    grid = gl.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count**2 / 4
    assert grid.generators.availability[-1, 6:9].tolist() == [1, 0.5, 1]


def committed(seed):
    rng = np.random.default_rng(seed)
    n = network(rng.choice([0, 60, 150], 5))

    def sometimes(low, high):
        return np.where(rng.random(3) < 0.7, rng.uniform(low, high, 3), np.nan)

    n.add(
        "Generator",
        ["x", "y", "z"],
        bus="a",
        p_nom=60,
        committable=True,
        marginal_cost=rng.uniform(5, 30, 3),
        p_min_pu=rng.uniform(0, 0.4, 3),
        up_time_before=0,
        p_init=sometimes(50, 60),
        **{f"ramp_limit_{key}": sometimes(0.05, 0.2) for key in ("up", "down")},
        **{f"ramp_limit_{key}": sometimes(0.5, 1) for key in ("start_up", "shut_down")},
    )
    return n


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_relaxed_commitment_never_costs_more(seed):
    n = committed(seed)
    grid = gl.read(n, relax_commitment=True)
    assert dispatch(grid).cost.item() <= optimize(n) * (1 + 1e-6)


def test_a_relaxed_unit_keeps_the_looser_ramp_and_no_reward_is_dropped():
    n = network([0, 100])
    ramps = {"ramp_limit_up": 0.2, "ramp_limit_start_up": 0.6}
    n.add("Generator", "unit", bus="a", p_nom=100, committable=True, **ramps)
    assert dispatch(gl.read(n, relax_commitment=True)).cost.item() == pytest.approx(2000, 1e-6)
    n.c.generators.static.loc["unit", "stand_by_cost"] = -3
    with pytest.raises(gl.GridError, match="stand_by_cost is -3"):
        gl.read(n, relax_commitment=True)


@pytest.mark.slow
def test_bus_couplers_in_a_mesh_and_in_a_loop_of_their_own():
    n = network([100, 300], "abcd")
    n.add("Generator", "cheap", bus="a", p_nom=500, marginal_cost=10)
    n.add("Line", ["ab", "ab2"], bus0="a", bus1="b", x=0, s_nom=[30, 20], s_nom_max=99)
    n.add("Line", ["bd", "ac", "cd"], bus0=list("bac"), bus1=list("dcd"), x=[3, 1, 1], s_nom=200)
    grid = gl.read(n)
    # Two fifths of what "a" sends pass the couplers, which carry 50 MW.
    expected = (100 * 10 + 125 * 10 + 175 * 100) / 2
    assert dispatch(grid).cost.item() == pytest.approx(expected, rel=1e-6)
    exported = gl.to_pypsa(grid)
    assert gl.read(exported).lines.coupler.tolist() == [True] * 2 + [False] * 3
    assert optimize(exported) == pytest.approx(expected)
