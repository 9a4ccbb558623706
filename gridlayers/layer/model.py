"""The dispatch model: every device, joined by the power balance into one DPP problem."""

from collections.abc import Iterable, Mapping

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array, Column
from gridlayers.layer.builder import Builder, Named
from gridlayers.layer.checks import Rule
from gridlayers.layer.costs import add_costs
from gridlayers.layer.custom import Device, DispatchModel
from gridlayers.layer.devices.generators import add_generators
from gridlayers.layer.devices.lines import add_lines
from gridlayers.layer.devices.links import add_links
from gridlayers.layer.devices.loads import add_loads
from gridlayers.layer.devices.storage import add_storage_units, add_stores
from gridlayers.layer.energy import add_energy_limits
from gridlayers.layer.inputs import Extra, Inputs
from gridlayers.layer.security.watchlist import NO_PAIRS
from gridlayers.solvers.autograd.frontend import with_squares

# cvxpy stores variables with these attributes in a form of its own.
_PACKED = ("symmetric", "diag", "PSD", "NSD", "hermitian", "sparsity")


class Model(Builder):
    """The finished problem, with the formulas that turn inputs into its parameters.

    Attributes:
        problem: Its objective is ``periods`` times the cost and payments in $/h, plus penalties.
        without_squares: The same without the terms in ``squares``.
        customised: Whether it has custom devices.
        extras: Each custom device's parameter, by name.
        pairs: The pairs of an outage and a line whose limits it holds, as a watchlist has them.
        security: What checks a solution against all other pairs; None if there are no outages.
    """

    def __init__(
        self,
        grid: Grid,
        periods: int,
        devices: Iterable[Device] = (),
        pure: bool = False,
        inputs: Iterable[str] = (),
        pairs: Array = NO_PAIRS,
    ) -> None:
        # The formulas keep tensors, which must be ordinary ones wherever the layer is built.
        with torch.inference_mode(False), torch.device("cpu"):
            super().__init__(grid, periods, pure, inputs)
            add_generators(self)
            add_loads(self)
            self.pairs, self.security = pairs, add_lines(self, pairs)
            for add in (add_links, add_storage_units, add_stores):
                add(self)
            add_costs(self)
            add_energy_limits(self)
            self.customised = False
            for device in devices:
                device(DispatchModel(self))
                self.customised = True
            self._couple()
        objective = cp.Minimize(sum(self.costs, cp.Constant(0.0)))
        self.without_squares = cp.Problem(objective, [c.item for c in self.constraints.values()])
        self.extras: dict[str, Extra] = {}
        self._adopt_custom_variables()
        self._adopt_custom_parameters()
        self.problem = with_squares(self.without_squares, self.squares)

    def _couple(self) -> None:
        grid = self.grid
        supply = sum(self.injections, cp.Constant(np.zeros((self.periods, len(grid.buses)))))
        if not supply.variables():
            raise GridError("the grid has nothing to dispatch: add a generator or a load")
        # With this sign the dual is positive when more load costs more.
        self.constrain("balance", -supply == 0, grid.buses)
        capped = grid.emissions_cap is not None or "emissions_cap" in self.reader.carried
        if capped and grid.investment_periods:
            raise GridError("with investment periods, use an EnergyLimit and the input 'limit_max'")
        if capped and self.emissions:
            # Scaled like the objective, so that its dual is the carbon price in $/t.
            cap = self.parameter("emissions_cap", self._cap)
            self.constrain("emissions_cap", self.periods * sum(self.emissions) <= cap[0, 0], None)

    def _cap(self, inputs: Inputs) -> Tensor:
        """The cap in t/h times the periods; one where there is none, beside emissions of zero."""
        count, cap = self.grid._horizon.length, inputs["emissions_cap"]
        hours: Tensor | float = self.grid.hours
        if self.periods == count or not np.ptp(self.grid.snapshots.weight):
            # The scenario's weights then stand for all of the grid's, whatever a batch makes them.
            hours = count * inputs["period_weight"].mean(dim=1, keepdim=True)
        return (cap.nan_to_num(posinf=0.0) * self.periods / hours).where(cap.isfinite(), 1.0)

    def _adopt_custom_variables(self) -> None:
        known = {named.item.id for named in self.variables.values()}
        for variable in self.without_squares.variables():
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                raise GridError(f"{variable.name()!r} is an integer variable and has no gradient")
            if variable.id not in known:
                if variable.name() in self.variables:
                    raise GridError(f"the model already has a variable named {variable.name()!r}")
                self.variables[variable.name()] = Named(variable)
                if not any(variable.attributes[name] for name in _PACKED):
                    self.regularise(variable, self.typical_power)

    def _adopt_custom_parameters(self) -> None:
        series = (key for key, found in self.reader.attributes.items() if found.shape is None)
        taken = {*self.reader.carried, *series, "weight", "scenario"}
        for parameter in self.without_squares.parameters():
            if parameter not in self.formulas:
                if parameter.name() in taken or parameter.name() in self.extras:
                    raise GridError(f"the model already has an input named {parameter.name()!r}")
                # The wrong sign would silently make the problem non-convex.
                low = 0 if parameter.is_nonneg() else -np.inf
                high = 0 if parameter.is_nonpos() else np.inf
                rule = Rule(Column(low=low, high=high), float(np.clip(1, low, high)))
                self.extras[parameter.name()] = Extra(parameter.shape, parameter.value, rule)

    def value(self, parameter: cp.Parameter, inputs: Inputs) -> Tensor:
        """A parameter's value, with a batch axis first; axes of length one are broadcast."""
        if parameter in self.formulas:
            return self.formulas[parameter](inputs)
        return inputs.extras[parameter.name()]

    def values(self, positions: Mapping[int, Array], x: Tensor) -> dict[str, Tensor]:
        """The variables by name, from the ``[B, n]`` solutions of a cone layer's program."""
        return {name: x[:, positions[v.item.id].copy()] for name, v in self.variables.items()}

    def price(self, balance_dual: Tensor, inputs: Inputs) -> Tensor:
        """$/MWh, ``[B, T, buses]``, from the duals of the ``balance`` constraint."""
        uniform = "period_weight" not in self.reader.carried
        return balance_dual if uniform else balance_dual / self.period_share(inputs)

    def emitted(self, values: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
        """Tonnes per hour, ``[B]``."""
        parts = [output(values, inputs).sum((1, 2)) for output in self.emission_outputs.values()]
        return sum(parts[1:], parts[0]) if parts else inputs["demand"].new_zeros(inputs.size)

    def payments(self, values: Mapping[str, Tensor], inputs: Inputs) -> dict[str, Tensor]:
        """The $/h that each asset pays for its emissions, ``[B, n]`` for each kind that emits."""
        price, outputs = inputs["emissions_price"], self.emission_outputs
        return {kind: (price * output(values, inputs)).sum(1) for kind, output in outputs.items()}
