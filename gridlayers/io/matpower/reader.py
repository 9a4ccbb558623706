"""A case's matrices as a Grid. Comments name the MATPOWER function that sets each convention."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.components import Buses, Generators, Lines, Links, Loads
from gridlayers.grid.graph import islands
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.io import limits
from gridlayers.io.matpower import columns
from gridlayers.io.matpower.calculator import Value
from gridlayers.io.matpower.costs import cost_columns
from gridlayers.io.matpower.fields import from_dictionary, wanted
from gridlayers.io.matpower.mat import read_variables
from gridlayers.io.matpower.matrix import Matrix
from gridlayers.io.matpower.script import read_fields
from gridlayers.io.noise import NOISE, barely_above
from gridlayers.io.notices import listed, warn
from gridlayers.io.text import guess_notice, read_text

# The largest public case, pglib_opf_case78484_epigrids, has 27 MB.
MAX_BYTES = 100_000_000
# opf_setup takes a rating this high for none.
_UNLIMITED_RATING = 1e10

Fields = Mapping[str, Value]


def read_matpower(
    source: Path | Mapping[str, Any],
    *,
    shed_cost: float | None,
    encoding: str | None,
    ignore: Sequence[str],
) -> Grid:
    """A case in a ``.m`` or ``.mat`` file or a dictionary, as one snapshot with nothing extendable.

    With ``shed_cost=None`` its dispatch is MATPOWER's DC OPF with DC lines switched on.
    """
    if isinstance(source, Mapping):
        return _grid(wanted(from_dictionary(source, ignore), ignore), "case", shed_cost)
    limits.check_size(source, source.stat().st_size, MAX_BYTES, "bytes")
    binary = source.suffix.lower() == ".mat"
    text, guessed = ("", False) if binary else read_text(source, encoding)
    try:
        if binary:
            fields = from_dictionary(read_variables(source.read_bytes()), ignore)
        else:
            fields = read_fields(text, ignore)
        grid = _grid(wanted(fields, ignore), source.stem, shed_cost)
    except GridError as error:
        raise GridError(f"{source}: {error}") from None
    labels = " ".join([*grid.generators.name, *grid.generators.carrier, *grid.lines.name])
    if guessed and not labels.isascii():
        warn(guess_notice(str(source), labels))
    return grid


class _Buses:
    """The bus matrix, for finding the buses that the other matrices name by number."""

    def __init__(self, fields: Fields) -> None:
        self.matrix = bus = Matrix(fields, "bus", columns.BUS)
        if not len(bus):
            raise GridError("mpc.bus is empty")
        self._numbers = numbers = bus.column("BUS_I")
        bus.refuse(numbers != np.floor(numbers), "BUS_I is not a whole number")
        self._order = order = np.argsort(numbers, kind="stable")
        for row in order[1:][np.diff(numbers[order]) == 0].tolist():
            raise bus.error(row, f"the bus number {numbers[row]:.0f} appears more than once")
        self.names = np.array([f"{number:.0f}" for number in numbers])
        kind = bus.column("BUS_TYPE")
        bus.refuse(~np.isin(kind, (1, 2, 3, 4)), "BUS_TYPE is not 1, 2, 3 or 4, but {}", kind)
        self.reference = kind == columns.BUS_TYPES["REF"]
        # ext2int drops an isolated bus with everything that touches it.
        self.active = kind != columns.BUS_TYPES["NONE"]

    def find(self, matrix: Matrix, column: str) -> Array:
        """The rows of the buses that ``column`` names."""
        named = matrix.column(column)
        place = np.searchsorted(self._numbers, named, sorter=self._order)
        rows = self._order[np.minimum(place, len(self._order) - 1)]
        for row in np.flatnonzero(self._numbers[rows] != named).tolist():
            raise matrix.error(row, f"{column} is {named[row]:.15g}, and there is no such bus")
        return rows


@np.errstate(all="ignore")  # The tables refuse whatever overflows.
def _grid(fields: Fields, name: str, shed_cost: float | None) -> Grid:
    for field in ("bus", "gen", "branch", "baseMVA"):
        if field not in fields:
            raise GridError(f"there is no mpc.{field}: the file is truncated, or is not a case")
    buses = _Buses(fields)
    links, link_losses = _links(fields, buses)
    kv = buses.matrix.values[:, columns.BUS["BASE_KV"] - 1] if buses.matrix.has("BASE_KV") else 0
    return Grid(
        Buses(buses.names, voltage=np.where(np.isfinite(kv) & (kv > 0), kv, 1.0)),
        loads=_loads(buses, links, link_losses),
        generators=_generators(fields, buses),
        lines=_lines(fields, buses),
        links=links,
        shed_cost=shed_cost,
        name=name,
    )


def _labels(fields: Fields, field: str, count: int) -> list[str] | None:
    """The text in the first column of an optional cell array that has ``count`` rows."""
    cells = fields.get(field)
    if not isinstance(cells, list):
        return None
    labels = cells[0] if len(cells) == 1 < count else [row[0] for row in cells]
    usable = len(labels) == count and all(isinstance(label, str) for label in labels)
    return [label.strip() for label in labels] if usable else None


def _names(fields: Fields, field: str, count: int) -> list[str]:
    """The file's names if they tell the rows apart, or else the rows' numbers."""
    given = _labels(fields, f"{field}_name", count)
    if given and len(set(given)) == count:
        return given
    return [f"{field} {row}" for row in range(1, count + 1)]


def _loads(buses: _Buses, links: Links, link_losses: Array) -> Loads:
    """PD; then GS and the DC lines' constant losses, which draw power that cannot be shed."""
    demand = np.concatenate([buses.matrix.column("PD"), buses.matrix.column("GS"), link_losses])
    names = [f"{kind} {bus}" for kind in ("load", "shunt") for bus in buses.names]
    names += [f"{link} loss" for link in links.name]
    rows = np.flatnonzero(demand)
    return Loads(
        [names[row] for row in rows],
        bus=np.concatenate([buses.names, buses.names, links.bus1])[rows],
        demand=demand[rows],
        sheddable=rows < len(buses.names),
        active=np.concatenate([buses.active, buses.active, links.active])[rows],
    )


def _limits(matrix: Matrix, low: Array, high: Array, active: Array) -> dict[str, Any]:
    """Limits in MW as a capacity and shares of it.

    The capacity is the upper limit where that is a positive number. Otherwise it is the size of
    whichever limit is finite and not zero, so that a share of it can express that limit.
    """
    low = np.where(active & barely_above(low, high), high, low)
    matrix.refuse(active & (low > high), "PMIN is above PMAX ({} > {})", low, high)
    matrix.refuse((low == np.inf) | (high == -np.inf), "PMIN and PMAX leave no finite value")
    # pandapower widens each limit by 1e-10. No share of such noise can express the other limit.
    high = np.where((high > 0) & (high <= NOISE) & (low < -NOISE), 0.0, high)
    low = np.where((np.abs(low) <= NOISE) & (high == np.inf), 0.0, low)
    high = np.where((np.abs(high) <= NOISE) & (low == -np.inf), 0.0, high)
    sized = [np.isfinite(limit) & (limit != 0) for limit in (low, high)]
    capacity = np.select(
        [sized[1] & (high > 0), sized[0], sized[1], np.isinf(low) | np.isinf(high)],
        [high, np.abs(low), -high, np.inf],
    )
    scale = np.where(np.isfinite(capacity) & (capacity > 0), capacity, 1.0)
    # A unit of no capacity is fully available, so that it runs if a plan builds it.
    full = (capacity == 0) | (np.isinf(capacity) & (high > 0))
    return {
        "capacity": capacity,
        "min_output": low / scale,
        "availability": np.where(full, 1.0, high / scale),
        "active": active,
    }


def _generators(fields: Fields, buses: _Buses) -> Generators:
    gen, costs = Matrix(fields, "gen", columns.GEN), Matrix(fields, "gencost", columns.COST)
    count = len(gen)
    if count and not len(costs):
        raise GridError(
            "there is no mpc.gencost: the file is truncated, or is a power-flow case. "
            "For costs of c $/MWh, give it a row '2 0 0 2 c 0' for each generator"
        )
    # pqcost: a second block of rows prices reactive power.
    if len(costs) not in (count, 2 * count):
        raise GridError(f"mpc.gencost has {len(costs)} rows for {count} generators")
    at = buses.find(gen, "GEN_BUS")
    active = (gen.column("GEN_STATUS") > 0) & buses.active[at]
    low, high = gen.column("PMIN", infinite=True), gen.column("PMAX", infinite=True)
    return Generators(
        _names(fields, "gen", count),
        bus=buses.names[at],
        carrier=_labels(fields, "genfuel", count) or "",
        **_limits(gen, low, high, active),
        **cost_columns(costs, active),
    )


def _lines(fields: Fields, buses: _Buses) -> Lines:
    branch = Matrix(fields, "branch", columns.BRANCH)
    start, end = buses.find(branch, "F_BUS"), buses.find(branch, "T_BUS")
    status = branch.column("BR_STATUS")
    branch.refuse((status != 0) & (status != 1), "BR_STATUS is not 0 or 1, but {}", status)
    active = (status == 1) & buses.active[start] & buses.active[end]
    _check_references(buses, start[active], end[active])

    # makeBdc: the susceptance is 1 / (x * tap), and a tap of 0 means 1.
    tap, shift = branch.column("TAP"), branch.column("SHIFT")
    reactance = branch.column("BR_X") * np.where(tap == 0, 1.0, tap)
    # MATPOWER cannot solve a branch of no reactance. It is read as its limit, a bus coupler.
    susceptance = _base_mva(fields) / np.where(reactance == 0, np.inf, reactance)
    rating = _ratings(branch, active)
    # A branch that ends where it starts, as beside a closed switch, moves no power between buses.
    loop = active & (start == end)
    circling = np.abs(susceptance * np.radians(shift))
    branch.refuse(
        loop & (circling > rating),
        "F_BUS and T_BUS are the same bus, and SHIFT drives {} MW round it, above RATE_A",
        circling,
    )
    active &= ~loop
    min_angle, max_angle = _angle_limits(fields, branch, active)
    return Lines(
        _names(fields, "branch", len(branch)),
        bus0=buses.names[start],
        bus1=buses.names[end],
        susceptance=np.where(active & (reactance == 0), np.inf, susceptance),
        capacity=rating,
        phase_shift=np.radians(shift),
        min_angle=min_angle,
        max_angle=max_angle,
        transformer=(tap != 0) | (shift != 0),
        carrier="AC",
        active=active,
    )


def _ratings(branch: Matrix, active: Array) -> Array:
    """opf_setup: only a rating that is not zero and is below 1e10 is a limit, so NaN is none."""
    rating = branch.column("RATE_A", infinite=True, nan=True)
    branch.refuse(active & (rating < 0), "RATE_A is negative ({}); 0 means no limit", rating)
    # pandapower writes NaN for a branch that has no max_loading_percent.
    if rows := [str(row + 1) for row in np.flatnonzero(active & np.isnan(rating))]:
        warn(f"mpc.branch row {listed(rows)}: RATE_A is NaN, which is no limit, as in MATPOWER")
    return np.where((rating > 0) & (rating < _UNLIMITED_RATING), rating, np.inf)


def _base_mva(fields: Fields) -> float:
    base = fields["baseMVA"]
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < np.inf:
        raise GridError("mpc.baseMVA must be one positive number")
    return base.item()


def _is_version_1(fields: Fields) -> bool:
    """loadcase: without a version, a narrow generator matrix marks the old format."""
    if "version" not in fields:
        return not Matrix(fields, "gen", columns.GEN).has("APF")
    version = fields["version"]
    if isinstance(version, np.ndarray) and version.size == 1:
        return False  # loadcase compares text, which no number equals
    if not isinstance(version, str) or version not in ("1", "2"):
        raise GridError("mpc.version must be '1' or '2'")
    return version == "1"


def _angle_limits(fields: Fields, branch: Matrix, active: Array) -> tuple[Array, Array]:
    """makeAang, in radians: two zeros, or a whole turn each way, mean no limit."""
    unlimited = np.full(len(branch), np.inf)
    if _is_version_1(fields):
        if branch.values.shape[1] == columns.BRANCH["ANGMAX"]:
            warn(
                "like MATPOWER, gridlayers takes this case for version 1, which has no angle "
                "limits; set mpc.version = '2' to apply columns 12 and 13 of mpc.branch"
            )
        return -unlimited, unlimited
    if not branch.has("ANGMIN"):
        return -unlimited, unlimited
    low, high = branch.column("ANGMIN", infinite=True), branch.column("ANGMAX", infinite=True)
    branch.refuse(active & (low > high), "ANGMIN is above ANGMAX ({} > {})", low, high)
    free = ((low == 0) & (high == 0)) | ((low <= -360) & (high >= 360))
    return (
        np.where(free | (low < -360), -np.inf, np.radians(low)),
        np.where(free | (high > 360), np.inf, np.radians(high)),
    )


def _check_references(buses: _Buses, start: Array, end: Array) -> None:
    """opf_setup fixes the angle of every reference bus, so two in one island constrain flows."""
    island = islands(len(buses.names), start, end)
    first: dict[int, int] = {}
    for row in np.flatnonzero(buses.reference).tolist():
        if (other := first.setdefault(island[row], row)) != row:
            raise buses.matrix.error(
                row,
                f"buses {buses.names[other]} and {buses.names[row]} are both reference buses of "
                "one island, which fixes the angle between them; give one of them BUS_TYPE 2",
            )


def _links(fields: Fields, buses: _Buses) -> tuple[Links, Array]:
    """toggle_dcline: the DC lines, and the constant loss (MW) at the far end of each."""
    dcline = Matrix(fields, "dcline", columns.DCLINE)
    start, end = buses.find(dcline, "F_BUS"), buses.find(dcline, "T_BUS")
    active = (dcline.column("BR_STATUS") > 0) & buses.active[start] & buses.active[end]
    loss, efficiency = dcline.column("LOSS0"), 1 - dcline.column("LOSS1")
    dcline.refuse(efficiency <= 0, "LOSS1 is 1 or more, so the line delivers nothing")
    # A negative limit applies at the far end, where the flow is efficiency * PF - LOSS0.
    low, high = (
        np.where(limit < 0, (limit + loss) / efficiency, limit)
        for limit in (dcline.column("PMIN", infinite=True), dcline.column("PMAX", infinite=True))
    )
    links = Links(
        [f"dcline {row}" for row in range(1, len(dcline) + 1)],
        bus0=buses.names[start],
        bus1=buses.names[end],
        efficiency=efficiency,
        carrier="DC",
        **_limits(dcline, low, high, active),
        **_link_costs(fields, active),
    )
    return links, loss


def _link_costs(fields: Fields, active: Array) -> dict[str, Array]:
    costs = Matrix(fields, "dclinecost", columns.COST)
    if not len(costs):
        return {}
    if len(costs) != len(active):
        raise GridError(f"mpc.dclinecost has {len(costs)} rows for {len(active)} DC lines")
    attributes = cost_columns(costs, active)
    del attributes["cost_breaks"]
    bent = attributes.pop("cost_steps").any(axis=1)
    costs.refuse(active & bent, "a DC line's piecewise-linear cost must be one straight segment")
    return attributes
