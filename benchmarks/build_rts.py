"""Build the planning case ``rts-gmlc.nc`` from the public tables of RTS-GMLC (DOE/NREL/ALLIANCE).

    python benchmarks/build_rts.py RTS-GMLC/RTS_Data data/rts-gmlc.nc

The first argument is the ``RTS_Data`` folder of a clone of github.com/GridMod/RTS-GMLC. The grid is
stressed as in the paper, whose battery costs it has too. The other capital costs, the limits on
expansion and the battery sites are assumptions made for testing methods, and are not RTS-GMLC's.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

HOURS = pd.date_range("2020-01-01", "2020-12-31 23:00", freq="h")
LOAD, CAPACITY, LINE_GROWTH = 1.5, 0.8, 10
MMBTU_PER_MWH, TONNES_PER_POUND, KM_PER_MILE = 3.412, 0.000453592, 1.609

FUELLED = {
    "Coal": "coal",
    "Gas CC": "CCGT",
    "Gas CT": "OCGT",
    "Nuclear": "nuclear",
    "Oil CT": "oil",
    "Oil ST": "oil",
}
RENEWABLE = {"Hydro": "hydro", "Solar PV": "solar", "Solar RTPV": "rooftop solar", "Wind": "wind"}
PROFILES = {"Hydro": "hydro", "PV": "pv", "RTPV": "rtpv", "WIND": "wind"}

# Capital costs are in $ per MW and year.
PLANT_COSTS = {"solar": 75_000, "wind": 115_000, "CCGT": 95_000, "OCGT": 70_000}
LINE_COST, LINE_COST_PER_MILE, DC_LINE_COST = 2_000, 150, 60_000
# The most MW at a site. Gas plants may grow fivefold.
SITE_LIMITS, GAS_GROWTH = {"wind": 5_000, "solar": 1_500}, 5
BATTERY_BUSES = (101, 103, 113, 118, 122, 204, 215, 218, 303, 309, 310, 313, 314, 317, 320, 324)


def annuity(years: int, rate: float = 0.07) -> float:
    return rate / (1 - (1 + rate) ** -years)


def for_horizon(yearly):
    """A yearly capital cost over the hours of 2020, a leap year, in whole dollars."""
    return np.round(yearly * len(HOURS) / 8760)


def growing(nominal: str, size, most, yearly_cost) -> dict:
    """The attributes of assets that may grow from ``size`` to ``most``."""
    bounds = {f"{nominal}_min": size, f"{nominal}_max": most, f"{nominal}_extendable": True}
    return {nominal: size, **bounds, "capital_cost": for_horizon(yearly_cost)}


def table(folder: Path, name: str, key: str) -> pd.DataFrame:
    names = dict.fromkeys(("Bus ID", "From Bus", "To Bus", "Area"), str)
    return pd.read_csv(folder / "SourceData" / f"{name}.csv", dtype=names).set_index(key)


def day_ahead(folder: Path, kind: str, name: str) -> pd.DataFrame:
    series = pd.read_csv(folder / "timeseries_data_files" / kind / f"DAY_AHEAD_{name}.csv")
    return series.loc[:, "Period":].iloc[:, 1:].set_axis(HOURS)


def add_branches(network: pypsa.Network, branches: pd.DataFrame, buses: pd.DataFrame) -> None:
    """Impedances are given per unit of 100 MVA, and PyPSA wants ohms."""
    squared_voltage = branches["From Bus"].map(buses["BaseKV"]) ** 2
    rating, miles = CAPACITY * branches["Cont Rating"], branches["Length"]
    network.add(
        "Line",
        branches.index,
        bus0=branches["From Bus"],
        bus1=branches["To Bus"],
        x=branches["X"] / 100 * squared_voltage,
        r=branches["R"] / 100 * squared_voltage,
        length=miles * KM_PER_MILE,
        carrier="AC",
        **growing("s_nom", rating, LINE_GROWTH * rating, LINE_COST + LINE_COST_PER_MILE * miles),
    )
    rating = CAPACITY * 100
    size = growing("p_nom", rating, LINE_GROWTH * rating, DC_LINE_COST)
    network.add("Link", "DC1", bus0="113", bus1="316", p_min_pu=-1, carrier="DC", **size)


def add_loads(network: pypsa.Network, buses: pd.DataFrame, by_area: pd.DataFrame) -> None:
    """Each area's load is spread over its buses as it is in the static case."""
    loaded = buses[buses["MW Load"] > 0]
    share = loaded["MW Load"] / loaded["Area"].map(loaded.groupby("Area")["MW Load"].sum())
    demand = by_area[loaded["Area"]].set_axis("load " + loaded.index, axis=1)
    demand = (demand * (LOAD * share.to_numpy())).round(2)
    network.add("Load", demand.columns, bus=loaded.index.to_numpy(), p_set=demand)


def heat_rate(units: pd.DataFrame) -> pd.Series:
    """The mean MMBtu/MWh at full load, from the first block and three increments."""
    output = units[[f"Output_pct_{block}" for block in range(4)]].to_numpy()
    increments = units[[f"HR_incr_{block}" for block in range(1, 4)]].to_numpy()
    return (output[:, 0] * units["HR_avg_0"] + (np.diff(output) * increments).sum(axis=1)) / 1000


def add_plants(network: pypsa.Network, units: pd.DataFrame, output: pd.DataFrame) -> None:
    """Plants have one marginal cost and no minimum output."""
    carrier = units["Category"].map(FUELLED | RENEWABLE).dropna()
    units = units.loc[carrier.index]
    pounds = units["Emissions CO2 Lbs/MMBTU"].groupby(carrier).mean()
    emissions = (pounds * MMBTU_PER_MWH * TONNES_PER_POUND).round(4)
    network.add("Carrier", emissions.index, co2_emissions=emissions)

    fuelled, rate = units["Category"].isin(FUELLED), heat_rate(units)
    cost = rate * units["Fuel Price $/MMBTU"] + units["VOM"]
    size, extendable = CAPACITY * units["PMax MW"], carrier.isin(PLANT_COSTS)
    network.add(
        "Generator",
        units.index,
        bus=units["Bus ID"],
        carrier=carrier,
        marginal_cost=cost.where(fuelled, 0).round(3),
        efficiency=(MMBTU_PER_MWH / rate).where(fuelled, 1).round(4),
        p_nom=size,
        p_nom_extendable=extendable,
        p_nom_min=size.where(extendable, 0),
        p_nom_max=carrier.map(SITE_LIMITS).fillna(GAS_GROWTH * size).where(extendable, np.inf),
        capital_cost=for_horizon(carrier.map(PLANT_COSTS).fillna(0)),
    )
    availability = output / units["PMax MW"][output.columns]
    network.generators_t.p_max_pu = availability.clip(0, 1).round(3)


def add_batteries(network: pypsa.Network) -> None:
    """Four hours of cells for 25 years, an inverter for 10, and upkeep. Bus 313 has one already."""
    yearly = round(4 * 151_940 * annuity(25) + 171_200 * annuity(10) + 52_845)
    built = [CAPACITY * 50 * (bus == 313) for bus in BATTERY_BUSES]
    network.add(
        "StorageUnit",
        [f"battery {bus}" for bus in BATTERY_BUSES],
        bus=list(map(str, BATTERY_BUSES)),
        carrier="battery",
        max_hours=4,
        efficiency_store=0.92,
        efficiency_dispatch=0.92,
        cyclic_state_of_charge=True,
        **growing("p_nom", built, 2_000, yearly),
    )


def build(folder: Path) -> pypsa.Network:
    """The case, from the ``RTS_Data`` folder."""
    network, buses = pypsa.Network(name="RTS-GMLC planning case"), table(folder, "bus", "Bus ID")
    network.set_snapshots(HOURS)
    network.add("Carrier", ["AC", "DC", "battery"])
    network.add("Bus", buses.index, v_nom=buses["BaseKV"], x=buses["lng"], y=buses["lat"])
    add_branches(network, table(folder, "branch", "UID"), buses)
    add_loads(network, buses, day_ahead(folder, "Load", "regional_Load"))
    output = pd.concat([day_ahead(folder, *names) for names in PROFILES.items()], axis=1)
    add_plants(network, table(folder, "gen", "GEN UID"), output)
    add_batteries(network)
    return network


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", type=Path, help="the RTS_Data folder")
    parser.add_argument("out", type=Path, help="the netCDF file to write")
    args = parser.parse_args(argv)
    if not (args.tables / "SourceData" / "bus.csv").is_file():
        parser.error(f"{args.tables} has no SourceData/bus.csv, so it is not the RTS_Data folder")
    network = build(args.tables)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    network.export_to_netcdf(args.out, compression={"zlib": True})


if __name__ == "__main__":
    main()
