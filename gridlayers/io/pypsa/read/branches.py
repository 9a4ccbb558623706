"""PyPSA's lines and transformers, as one table of lines."""

from typing import Any

import numpy as np

from gridlayers.grid.components import Lines
from gridlayers.grid.graph import islands
from gridlayers.grid.profiles import anywhere, side_by_side
from gridlayers.grid.table import Array, Column
from gridlayers.io.notices import bare, warn
from gridlayers.io.pypsa.read.assets import FINITE, asset_columns, at_bus, bus_columns
from gridlayers.io.pypsa.read.rows import Rows

# Added to the name of a transformer if a line has the same one.
TRANSFORMER_SUFFIX = " (transformer)"
# MW at which an unbuilt line's reactance is taken to hold, when nothing suggests a better figure.
_LAST_RESORT = 1000.0
# Radians per MW that stand for none in an export. PyPSA's optimiser drops so small a coefficient,
# whereas a true zero can hang the matrix inversion by which it then finds the angles.
COUPLER_IMPEDANCE = 1e-20
# Attributes of ours that PyPSA's lines and transformers hold as columns of the user's own.
OUTAGE_COLUMNS = ("contingency", "emergency_rating", "outage_size")
_POSITIVE = Column(low=0, strict=True)


def read_branches(
    lines: Rows, transformers: Rows, buses: Rows, network: Any, scratch: Any, fixed_reactance: bool
) -> Lines:
    """Lines, then transformers. The tables of ``scratch``, a network, are overwritten.

    ``fixed_reactance`` says that the caller will fix them, which changes only what is said of
    branches that start unbuilt.
    """
    both = (lines, transformers)
    ends = [bus_columns(rows, buses, "bus0", "bus1") for rows in both]
    bus0, bus1 = ([at_bus(buses, end[key]) for end in ends] for key in ("bus0", "bus1"))
    active = np.concatenate([rows.active for rows in both])
    alternating = is_alternating(
        buses.text("carrier"), np.concatenate(bus0)[active], np.concatenate(bus1)[active]
    )
    _derive_impedances(lines, transformers, buses, network, scratch)
    parts = [
        _Branches(rows, scratch.c[rows.kind].static, alternating[at]).columns(fixed_reactance) | end
        for rows, at, end in zip(both, bus0, ends, strict=True)
    ]
    carrier = buses.text("carrier")
    misspelt = (
        np.isin(carrier, [name for name in set(carrier) if bare(name) == "ac"]) & ~alternating
    )
    if (misspelt := misspelt & (carrier != "AC") & np.isin(range(len(buses)), bus0[0])).any():
        warn(
            f"{buses.describe(misspelt)}: its carrier is {str(carrier[misspelt][0])!r}, so, as in "
            "PyPSA, r and not x sets the flows; did you mean 'AC'?"
        )
    taken = set(lines.names)
    names = [name + TRANSFORMER_SUFFIX * (name in taken) for name in transformers.names]
    joined = {key: side_by_side(parts[0][key], parts[1][key]) for key in parts[0].keys() - {"name"}}
    return Lines([*lines.names, *names], **joined)


def is_alternating(carrier: Array, bus0: Array, bus1: Array) -> Array:
    """Which buses PyPSA takes for AC: those whose sub-network's first bus has that carrier."""
    island = islands(len(carrier), bus0, bus1)
    _, first = np.unique(island, return_index=True)
    return (carrier[first] == "AC")[island]


def _derive_impedances(
    lines: Rows, transformers: Rows, buses: Rows, network: Any, scratch: Any
) -> None:
    """Have PyPSA apply standard types, taps and the T model, on copies of the tables."""
    for rows, kind in ((lines, "line_types"), (transformers, "transformer_types")):
        types, given = network.c[kind].static, rows.text("type")
        known = np.isin(given, types.index.astype(str))
        rows.refuse((given != "") & ~known, f"type is {{}}, which is not among the {kind}", given)
        static = rows.static.assign(
            type=np.where(known, given, "").astype(object),
            carrier=rows.text("carrier").astype(object),
            num_parallel=rows.number("num_parallel", Column(low=0), known),
            **{key: rows.number(key, needed=False) for key in ("x", "r", "g", "b")},
            s_nom=rows.number("s_nom", Lines.columns()["capacity"]),
        )
        if rows is lines:
            static["length"] = rows.number("length", Column(low=0), known)
        else:
            static["tap_ratio"] = rows.number("tap_ratio", _POSITIVE, ~known)
            static["tap_position"] = rows.number("tap_position", FINITE, known)
        scratch.c[kind].static, scratch.c[rows.kind].static = types.copy(), static
    scratch.c.buses.static = buses.static.copy()
    scratch.calculate_dependent_values()


class _Branches:
    """Either the lines or the transformers, with the table that PyPSA ``derived`` for them."""

    def __init__(self, rows: Rows, derived: Any, alternating: Array) -> None:
        self.rows, self.derived, self.alternating = rows, derived, alternating
        self.transformers = rows.kind == "transformers"
        self.typed = rows.text("type") != ""
        self.assets = asset_columns(rows, "s_nom")
        if self.transformers:
            self.assets["capacity"] = self._derived("s_nom")
        capacity, extendable = self.assets["capacity"], self.assets["extendable"]
        lower, upper = self.assets["min_capacity"], self.assets["max_capacity"]
        self.start = np.where(extendable, np.minimum(np.maximum(capacity, lower), upper), capacity)
        self.candidate = rows.active & extendable & (self.start == 0) & (upper > 0)

    def _derived(self, attribute: str) -> Array:
        return self.derived[attribute].to_numpy(dtype=float)

    def _either(self, reactive: str, resistive: str) -> Array:
        """In a DC sub-network resistance takes the place of reactance."""
        return np.where(self.alternating, self._derived(reactive), self._derived(resistive))

    def columns(self, fixed_reactance: bool) -> dict[str, Any]:
        rows = self.rows
        impedance = self._impedance()
        # In PyPSA a line of no capacity ties the angles at its ends, as this reference does.
        reference = np.where(self.start == 0, np.inf, np.nan)
        # A coupler has no impedance to scale, so it ties its buses at any capacity, as in PyPSA.
        coupler = rows.active & (impedance == 0) & (rows.text("bus0") != rows.text("bus1"))
        self.candidate &= ~coupler
        if self.candidate.any():
            own, assumed = self._candidates(impedance)
            if fixed_reactance:
                self._check_fixed(np.isinf(impedance))
            else:
                self._warn_of_absence(assumed)
            impedance = own
            reference = np.where(self.candidate, assumed, reference)
        shift = self._phase_shift()
        loop = rows.text("bus0") == rows.text("bus1")
        rows.refuse(loop & anywhere(shift != 0), "it has a phase_shift, but bus0 is also bus1")
        # Neither a loop nor a branch of infinite impedance and no capacity carries anything.
        present = rows.active & ~loop & np.isfinite(impedance)
        limit = np.where(coupler, np.inf, self._angle_limit(impedance))
        usable = coupler | (np.isfinite(impedance) & (impedance != 0))
        return self.assets | {
            "active": present,
            "susceptance": np.where(usable, 1 / impedance, 0.0),
            "reference_capacity": reference,
            "phase_shift": shift,
            "min_angle": -limit,
            "max_angle": limit,
            "transformer": np.full(len(rows), self.transformers),
            **rows.columns(Lines, availability="s_max_pu"),
            **{name: self._own(name) for name in OUTAGE_COLUMNS},
        }

    def _own(self, name: str) -> Array:
        """A column that PyPSA only keeps. Branches that were added without it have a blank."""
        rule, values = Lines.columns()[name], self.rows.unchecked(name)
        values = np.where(np.isnan(values), rule.default, values)
        truth = rule.dtype is bool
        bad = ~np.isin(values, (0, 1)) if truth else rule.violations(values)
        problem = f"{name} is {{}}; it must be {'True or False' if truth else rule.rule}"
        self.rows.refuse(bad, problem, values, remedy=self.rows.without(name))
        return np.where(bad, rule.default, values).astype(rule.dtype)

    def _impedance(self) -> Array:
        """Radians per MW; infinite for a branch that has no circuits or no rating."""
        rows, impedance = self.rows, self._either("x_pu_eff", "r_pu_eff")
        impedance = np.where(abs(impedance) < 2 * COUPLER_IMPEDANCE, 0.0, impedance)
        if self.transformers:
            impedance = np.where(self._derived("s_nom") == 0, np.inf, impedance)
            rows.refuse(np.isinf(self._derived("s_nom")), "s_nom is infinite, so x has no base")
        impedance = np.where(self.typed & (self._derived("num_parallel") == 0), np.inf, impedance)
        matters = rows.text("bus0") != rows.text("bus1")
        for attribute, word, used in (
            ("x", "reactance", self.alternating & matters),
            (
                "r",
                "resistance (which sets the flow outside AC sub-networks)",
                ~self.alternating & matters,
            ),
        ):
            rows.number(attribute, needed=used & ~self.typed)
            rows.refuse(
                used & ~np.isfinite(impedance) & (self.start > 0),
                f"it has capacity, but {attribute}, num_parallel and s_nom give no finite {word}",
            )
        slip = rows.active & matters & ~self.alternating & (impedance == 0)
        if (slip := slip & (abs(self._derived("x_pu_eff")) > 2 * COUPLER_IMPEDANCE)).any():
            warn(
                f"{rows.describe(slip)} has an x but no r, which sets the flow outside AC "
                "sub-networks, so it is a bus coupler, as in PyPSA; check its buses' carrier"
            )
        return impedance

    def _candidates(self, impedance: Array) -> tuple[Array, Array]:
        """The impedance of branches that start unbuilt, and the capacity at which it holds."""
        if self.transformers:
            # Their impedance is per unit of their own rating, whatever that comes to be.
            assumed = np.ones(len(self.rows))
            own = self._either("x", "r") * self._derived("tap_ratio")
        else:
            assumed, own = self._line_ratings(impedance)
        self.rows.refuse(
            self.candidate & ~(np.isfinite(own) & (own != 0)),
            "it is extendable, but x, length and num_parallel give no finite impedance above zero",
        )
        return np.where(self.candidate, own, impedance), assumed

    def _check_fixed(self, infinite: Array) -> None:
        """An unbuilt branch can keep its impedance only if PyPSA gives it a finite one."""
        rows, lacking = self.rows, self.candidate & infinite
        if self.transformers:
            rows.refuse(
                lacking,
                "it is extendable, but s_nom or num_parallel is 0, so it has no finite reactance "
                "to keep fixed; give it the s_nom on which x is based",
            )
        elif lacking.any():
            warn(
                f"{rows.describe(lacking)} is extendable, but num_parallel is 0, so PyPSA gives it "
                "no finite reactance. It keeps that of one circuit"
            )

    def _warn_of_absence(self, assumed: Array) -> None:
        basis = (
            "per unit of the capacity built"
            if self.transformers
            else f"at {assumed[self.candidate][0]:g} MW, and to fall as capacity grows"
        )
        warn(
            f"{self.rows.describe(self.candidate)} is extendable and starts at zero capacity, so "
            "it is absent until it is built, whereas PyPSA gives it the same impedance at every "
            f"capacity. Its impedance is taken to hold {basis}"
        )

    def _line_ratings(self, impedance: Array) -> tuple[Array, Array]:
        """The rating of its type, else its module size, its upper bound, or a typical line's."""
        types = self.rows.component.n.c.line_types.static.reindex(self.derived["type"])
        voltage, circuits = self._derived("v_nom"), self._derived("num_parallel")
        rating = np.sqrt(3) * voltage * types["i_nom"].to_numpy(dtype=float)
        per_length = np.where(self.alternating, types["x_per_length"], types["r_per_length"])
        one_circuit = per_length * self._derived("length") / voltage**2
        built = self.start[self.rows.active & (self.start > 0) & np.isfinite(self.start)]
        choices = [
            rating * np.where(circuits > 0, circuits, 1.0),
            self.assets["unit_size"],
            self.assets["max_capacity"],
        ]
        usable = [np.isfinite(choice) & (choice > 0) for choice in choices]
        assumed = np.select(usable, choices, np.median(built) if len(built) else _LAST_RESORT)
        return assumed, np.where(self.typed & (circuits == 0), one_circuit, impedance)

    def _phase_shift(self) -> Array:
        rows = self.rows
        if not self.transformers:
            return np.zeros(len(rows))
        rows.refuse(
            rows.number("phase_shift_min") != rows.number("phase_shift_max"),
            "phase_shift_min and phase_shift_max differ, and an optimised shift is not supported",
            remedy=f"{rows.without('phase_shift_min')} and ignore='transformers.phase_shift_max'",
        )
        series = rows.static.index.isin(rows.component.dynamic["phase_shift"].columns)
        from_type = self.typed & ~series
        given = rows.number("phase_shift", FINITE, ~from_type)
        return np.radians(np.where(from_type, self._derived("phase_shift"), given))

    def _angle_limit(self, impedance: Array) -> Array:
        """PyPSA limits transformers and lines whose carrier is AC, by ``v_ang_max`` both ways."""
        rows = self.rows
        applies = self.transformers | (self.derived["carrier"] == "AC").to_numpy()
        limit = rows.number("v_ang_max", Column(low=0, infinite=True), applies)
        limited = applies & np.isfinite(limit)
        rows.refuse(
            limited & (~self.alternating | (impedance < 0)),
            "v_ang_max is supported only with a positive x in an AC sub-network",
            remedy=rows.without("v_ang_max"),
        )
        return np.where(limited, np.radians(limit), np.inf)
