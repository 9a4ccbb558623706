"""The tables of a grid's components."""

from dataclasses import dataclass

import numpy as np

from gridlayers.grid.table import Array, Column, Steps, Table
from gridlayers.names import stable_name

# Least capacity (MW) used in a flow limit. It frees the angle across an unbuilt line, which would
# otherwise be held by the degenerate constraint 0 <= 0.
LEAST_LIMIT = 1e-4


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Snapshots(Table):
    """The time steps.

    Attributes:
        weight: Hours of cost that the snapshot stands for.
        duration: Hours over which storage charges and discharges.
        emissions_weight: Hours of emissions that it stands for; ``weight`` where NaN.
        investment_period: The year whose assets it is dispatched with; years must not go back.
        investment_weight: How many times its investment period counts in the objective.
        years: How many times its investment period counts against an :class:`EnergyLimit`.
        outcome: In a stochastic grid, the possible future that it belongs to, such as a weather
            year. Outcomes follow one another, and have the same weights and investment periods.
        probability: Its outcome's, relative to those of the others.

    Example:
        >>> import gridlayers as gl
        >>> steps = gl.Snapshots(range(2), investment_period=[2030, 2040], investment_weight=[9, 6])
        >>> gl.Grid(["a"], snapshots=steps).hours
        15.0
    """

    kind, noun = "snapshots", "snapshot"

    weight: Column = Column(1.0, low=0, strict=True)
    duration: Column = Column(1.0, low=0, strict=True)
    emissions_weight: Column = Column(np.nan, low=0, unset=True)
    investment_period: Column = Column(np.nan, unset=True)
    investment_weight: Column = Column(1.0, low=0, strict=True)
    years: Column = Column(1.0, low=0, strict=True)
    outcome: Column = Column("", dtype=str)
    probability: Column = Column(1.0, low=0, strict=True)

    def __post_init__(self) -> None:
        given = self.emissions_weight
        object.__setattr__(self, "emissions_weight", np.where(np.isnan(given), self.weight, given))


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Buses(Table):
    """The nodes. Their attributes label maps and exports, and do not affect the dispatch.

    Attributes:
        x, y: Position; NaN where unknown.
        voltage: Nominal voltage, kV.
        carrier: What the bus carries, such as ``"AC"``, ``"DC"`` or ``"H2"``.

    Example:
        >>> import gridlayers as gl
        >>> gl.Buses(["north", "south"], x=[0, 1], y=0, voltage=380).voltage
        array([380., 380.])
    """

    kind, noun = "buses", "bus"

    x: Column = Column(np.nan, unset=True)
    y: Column = Column(np.nan, unset=True)
    voltage: Column = Column(1.0, low=0, strict=True)
    carrier: Column = Column("AC", dtype=str)


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Loads(Table):
    """Demand for power.

    Attributes:
        bus: Where it draws.
        demand: MW, *series*. Negative demand is a fixed injection and is never shed.
        sheddable: Whether the load may go unserved at the grid's ``shed_cost``.
        active: An inactive load keeps its place in every result and draws nothing.

    Example:
        >>> import gridlayers as gl
        >>> gl.Loads(["homes", "mill"], bus="a", demand=[[80, 20], [120, 20], [90, 0]]).demand.shape
        (3, 2)
    """

    kind, noun = "loads", "load"

    bus: Column = Column(dtype=str)
    demand: Column = Column(series=True)
    sheddable: Column = Column(True, dtype=bool)
    active: Column = Column(True, dtype=bool)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assets(Table):
    """What all components with a capacity share.

    Attributes:
        capacity: Nominal MW (MWh for stores); infinite for no limit.
        extendable: Whether a plan may change the capacity.
        min_capacity, max_capacity: Its bounds where extendable. The minimum is the nominal
            capacity where NaN, so by default nothing is retired.
        capital_cost: $ per MW (MWh for stores) over the hours that all snapshots stand for, or
            those of each investment period in which it is in service.
        unit_size: Whole-unit plans take multiples of this; 0 for a divisible asset.
        carrier: The technology, for summaries and pictures.
        active: An inactive asset keeps its place in every result and takes no part.
        build_year, lifetime: It is in service in the investment periods from ``build_year`` until
            before ``lifetime`` years later. Without investment periods they have no effect.
    """

    capacity: Column = Column(0.0, low=0, infinite=True)
    extendable: Column = Column(False, dtype=bool)
    min_capacity: Column = Column(np.nan, low=0, unset=True)
    max_capacity: Column = Column(np.inf, low=0, infinite=True)
    capital_cost: Column = Column(0.0)
    unit_size: Column = Column(0.0, low=0)
    carrier: Column = Column("", dtype=str)
    active: Column = Column(True, dtype=bool)
    build_year: Column = Column(0.0)
    lifetime: Column = Column(np.inf, low=0, infinite=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse(
            self.expandable & np.isinf(self.start), "an extendable asset needs a finite capacity"
        )
        problem = "min_capacity is above max_capacity ({} > {})"
        self.refuse(self.lower > self.upper, problem, self.lower, self.upper)

    @property
    def expandable(self) -> Array:
        """Which assets are both extendable and active."""
        return self.extendable & self.active

    @property
    def lower(self) -> Array:
        """The least capacity a plan may have."""
        nominal = np.minimum(self.capacity, self.max_capacity)
        least = np.where(np.isnan(self.min_capacity), nominal, self.min_capacity)
        return np.where(self.expandable, least, np.where(self.active, self.capacity, 0.0))

    @property
    def upper(self) -> Array:
        """The greatest capacity a plan may have."""
        return np.where(self.expandable, self.max_capacity, self.lower)

    @property
    def start(self) -> Array:
        """The starting capacity: nominal, clipped to its bounds, and zero where inactive."""
        return np.clip(self.capacity, self.lower, self.upper)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fallible(Assets):
    """What generators, links and lines share.

    Attributes:
        outage_rate, repair_time: The share of the time that it is forced out, and the mean hours
            of one outage. Only an :class:`OutageDataset` takes it out.
    """

    outage_rate: Column = Column(0.0, low=0, high=1)
    repair_time: Column = Column(24.0, low=0, strict=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dispatchable(Fallible):
    """What generators and links share. Limits are shares of capacity.

    Attributes:
        availability, min_output: Upper and lower limit, *series*; infinite for none.
        marginal_cost: $/MWh, *series*.
        quadratic_cost: $/h per MW squared, *series*.
        fixed_cost: $/h, whatever the output.
        ramp_up, ramp_down: Largest change into a snapshot from the one before, *series*.
    """

    availability: Column = Column(1.0, series=True, infinite=True)
    min_output: Column = Column(0.0, series=True, infinite=True)
    marginal_cost: Column = Column(0.0, series=True)
    quadratic_cost: Column = Column(0.0, series=True, low=0)
    fixed_cost: Column = Column(0.0)
    ramp_up: Column = Column(np.inf, series=True, low=0, infinite=True)
    ramp_down: Column = Column(np.inf, series=True, low=0, infinite=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range(self, "min_output", "availability")


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Generators(Dispatchable):
    """Power plants.

    Attributes:
        bus: Where it feeds in.
        emission_rate: Tonnes per MWh of output, *series*.
        cost_breaks, cost_steps: ``[generators, steps]``, a convex piecewise-linear cost: above
            ``cost_breaks[i, k]`` MW the marginal cost is ``cost_steps[i, k]`` $/MWh higher.
        min_energy, max_energy: MWh of output over all snapshots (of each outcome), counted by
            their ``emissions_weight``. Scenarios get their share by their hours.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> plants.capacity
        array([100., 100.])
    """

    kind, noun = "generators", "generator"

    bus: Column = Column(dtype=str)
    emission_rate: Column = Column(0.0, series=True)
    cost_breaks: Steps = Steps(0)
    cost_steps: Steps = Steps(0, low=0)
    min_energy: Column = Column(-np.inf, infinite=True)
    max_energy: Column = Column(np.inf, infinite=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        mismatch = self.cost_breaks.shape != self.cost_steps.shape
        self.refuse(np.full(len(self), mismatch), "cost_breaks and cost_steps differ in shape")
        _check_range(self, "min_energy", "max_energy")


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Links(Dispatchable):
    """Branches whose flow the market chooses: DC lines, and converters such as electrolysers.

    ``min_output=-1`` makes a link two-way, and :class:`Ports` join it to further buses.

    Attributes:
        bus0, bus1: Its flow runs from the first to the second.
        intake: What it takes from ``bus0`` for each MW of its flow, *series*.
        efficiency: What it delivers to ``bus1`` for each MW of its flow, *series*.
        process: Whether it is exported as a PyPSA ``Process``.

    Example:
        >>> import gridlayers as gl
        >>> cable = gl.Links("cable", bus0="north", bus1="south", capacity=600, min_output=-1)
        >>> gl.Grid(["north", "south"], links=cable)
        Grid('grid', buses=2, links=1, snapshots=1)
    """

    kind, noun, prefix = "links", "link", "link_"

    bus0: Column = Column(dtype=str)
    bus1: Column = Column(dtype=str)
    efficiency: Column = Column(1.0, series=True)
    intake: Column = Column(1.0, series=True)
    process: Column = Column(False, dtype=bool)


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ports(Table):
    """Further buses of links, such as the heat bus of a combined heat and power plant.

    Attributes:
        link: The link's name. A link may have any number of ports.
        bus: The further bus.
        efficiency: What ``bus`` receives for each MW of the link's flow, in that bus's own unit;
            negative for an input. *Series*.

    Example:
        >>> import gridlayers as gl
        >>> chp = gl.Links("chp", bus0="gas", bus1="power", efficiency=0.4, capacity=100)
        >>> heat = gl.Ports("chp heat", link="chp", bus="heat", efficiency=0.45)
        >>> gl.Grid(["gas", "power", "heat"], links=chp, ports=heat)
        Grid('grid', buses=3, links=1, ports=1, snapshots=1)
    """

    kind, noun, prefix = "ports", "port", "port_"

    link: Column = Column(dtype=str)
    bus: Column = Column(dtype=str)
    efficiency: Column = Column(1.0, series=True)


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Lines(Fallible):
    """AC lines and transformers, whose flows follow from the angles at their ends.

    The flow from ``bus0`` to ``bus1`` is susceptance times (angle difference - ``phase_shift``).

    Attributes:
        bus0, bus1: Its ends.
        susceptance: MW per radian at ``reference_capacity``; it grows in step with capacity.
            Infinite for a bus coupler, which holds the angle difference at ``phase_shift``.
        reference_capacity: MW; the starting capacity where NaN. Infinite for a line whose
            susceptance does not depend on its capacity.
        availability: The flow limit as a share of capacity, *series*.
        phase_shift: Radians, *series*.
        min_angle, max_angle: Limits on the angle difference while the line is built.
        transformer: Whether the branch is a transformer. They may come in any order.
        contingency: Whether the dispatch must survive this line's outage.
        emergency_rating: The flow limit after another's outage, as a share of capacity;
            ``availability`` where NaN.
        outage_size: The MW of capacity that its outage takes away; at most the whole line.

    Example:
        >>> import gridlayers as gl
        >>> tie = gl.Lines("tie", bus0="a", bus1="b", susceptance=500, capacity=70, extendable=True)
        >>> tie.lower, tie.upper
        (array([70.]), array([inf]))
    """

    kind, noun, prefix = "lines", "line", "line_"

    bus0: Column = Column(dtype=str)
    bus1: Column = Column(dtype=str)
    susceptance: Column = Column(infinite=True)
    reference_capacity: Column = Column(np.nan, low=0, strict=True, infinite=True, unset=True)
    availability: Column = Column(1.0, series=True, low=0, infinite=True)
    phase_shift: Column = Column(0.0, series=True)
    min_angle: Column = Column(-np.inf, infinite=True)
    max_angle: Column = Column(np.inf, infinite=True)
    transformer: Column = Column(False, dtype=bool)
    contingency: Column = Column(False, dtype=bool)
    emergency_rating: Column = Column(np.nan, low=0, infinite=True, unset=True)
    outage_size: Column = Column(np.inf, low=0, strict=True, infinite=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range(self, "min_angle", "max_angle")
        self.refuse(self.active & (self.susceptance == 0), "susceptance is zero")
        self.refuse(self.active & (self.bus0 == self.bus1), "both ends are at the same bus")
        self.refuse(
            self.active & ~self.coupler & (self.start == 0) & np.isnan(self.reference_capacity),
            "it starts unbuilt, so give the reference_capacity at which its susceptance holds",
        )

    @property
    def secure(self) -> bool:
        """Whether any active line's outage must be survived."""
        return bool((self.contingency & self.active).any())

    @property
    def coupler(self) -> Array:
        """Which lines are active and have no reactance."""
        return self.active & np.isinf(self.susceptance)

    @property
    def reference(self) -> Array:
        """``reference_capacity`` with its default filled in; infinite for a coupler."""
        default = np.where(self.active, self.start, 1.0)
        given = np.where(np.isnan(self.reference_capacity), default, self.reference_capacity)
        return np.where(self.coupler, np.inf, given)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Storage(Assets):
    """What storage units and stores share.

    Attributes:
        bus: Where it charges and discharges.
        marginal_cost: $/MWh delivered to the bus, *series*.
        quadratic_cost: $/h per MW squared delivered, *series*.
        holding_cost: $/h per MWh held, *series*.
        standing_loss: Share of the stored energy lost per hour, *series*.
        cyclic: Whether each scenario ends with the energy it began with.
        initial_state: MWh held at the start of each scenario, unless cyclic. It suffers no
            standing loss in the first snapshot.
        fixed_state: MWh that must be held at the end of a snapshot, *series*; NaN for free.
        emission_rate: Tonnes per MWh by which a scenario runs the stored energy down.
        per_investment_period: Whether each investment period is cyclic, or starts from
            ``initial_state``, on its own. Otherwise energy passes from one to the next.
    """

    bus: Column = Column(dtype=str)
    marginal_cost: Column = Column(0.0, series=True)
    quadratic_cost: Column = Column(0.0, series=True, low=0)
    holding_cost: Column = Column(0.0, series=True)
    standing_loss: Column = Column(0.0, series=True, low=0, high=1)
    cyclic: Column = Column(False, dtype=bool)
    initial_state: Column = Column(0.0)
    fixed_state: Column = Column(np.nan, series=True, unset=True)
    emission_rate: Column = Column(0.0)
    per_investment_period: Column = Column(False, dtype=bool)


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StorageUnits(Storage):
    """Batteries and reservoirs, sized in MW.

    Attributes:
        max_hours: Energy capacity in hours of full power.
        availability, charge_availability: Limits on discharging and charging as shares of
            capacity, *series*.
        charge_efficiency, discharge_efficiency: *Series*.
        inflow: MW flowing into the reservoir, *series*. It may be spilled.
        spill_cost: $/MWh spilled, *series*.

    Example:
        >>> import gridlayers as gl
        >>> battery = gl.StorageUnits("battery", bus="a", capacity=50, max_hours=4, cyclic=True)
        >>> battery.capacity * battery.max_hours
        array([200.])
    """

    kind, noun, prefix = "storage_units", "storage unit", "storage_"

    max_hours: Column = Column(1.0, low=0, infinite=True)
    availability: Column = Column(1.0, series=True, low=0, infinite=True)
    charge_availability: Column = Column(1.0, series=True, low=0, infinite=True)
    charge_efficiency: Column = Column(1.0, series=True, low=0)
    discharge_efficiency: Column = Column(1.0, series=True, low=0, strict=True)
    inflow: Column = Column(0.0, series=True)
    spill_cost: Column = Column(0.0, series=True)


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stores(Storage):
    """Energy stores with no power limit, sized in MWh.

    Attributes:
        min_level, max_level: Limits on the stored energy as shares of capacity, *series*.

    Example:
        >>> import gridlayers as gl
        >>> gl.Stores("cavern", bus="hydrogen", extendable=True, max_capacity=1e6).upper
        array([1000000.])
    """

    kind, noun, prefix = "stores", "store", "store_"

    min_level: Column = Column(0.0, series=True, infinite=True)
    max_level: Column = Column(1.0, series=True, infinite=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range(self, "min_level", "max_level")


def _check_range(table: Assets, low: str, high: str) -> None:
    lower, upper = table.stored(low), table.stored(high)
    crossed = table.active & (table.upper > 0) & (lower > upper)
    table.refuse(crossed, f"{low} is above {high} ({{}} > {{}})", lower, upper)
    table.refuse((lower == np.inf) | (upper == -np.inf), f"{low} and {high} leave no finite value")
