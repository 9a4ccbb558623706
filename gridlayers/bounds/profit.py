"""A portfolio's profit, whose revenue is a sum of products of a price and an output.

Each product has its McCormick envelope, which alone is loose even at fixed capacities. What makes
it tight is stationarity: multiplied by an asset's own variables, it says that the asset's revenue
is its cost plus the rents on its own limits, and those are linear in the duals.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from gridlayers.bounds.formulation import Formulation
from gridlayers.bounds.program import Affine
from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.layer.costs import CHARGES
from gridlayers.losses.prices import Contract, ProfitLoss


def profit(form: Formulation, loss: ProfitLoss) -> Affine:
    """The operating profit of each scenario in $/h, contracts included."""
    market, model = form.setting.market, form.setting.study.canonical.model
    asset, n = _assets(form, loss), len(market.q)
    A = sp.coo_array(market.A)
    balance = np.zeros(A.shape[0], dtype=bool)
    balance[_places(form, model.constraints["balance"].item)] = True
    local = np.where(balance, -1, _sole_asset(form, asset))

    shared = (asset[A.col] >= 0) & (local[A.row] < 0)
    row, column, value = A.row[shared], A.col[shared], A.data[shared]
    products = form.program.product(form.factor("dual", row), form.factor("dispatch", column))
    count, squared = int(asset.max()) + 1, asset[form.curved]
    linear = form.x.mapped(_sum_by(asset, market.q, count))
    quadratic = form.squares.mapped(_sum_by(squared, market.P[form.curved] / 2, count))
    # The regulariser's part in the identity, which it also takes from the duality gap.
    tie_break = form.program.variables(count, low=0.0)
    by_scenario = market.by_scenario(np.ones(count))
    form.program.nonnegative.append(-form.gap - tie_break.mapped(by_scenario))
    form.program.zero.append(
        linear
        + 2.0 * quadratic
        + tie_break
        + form.rents.mapped(_sum_by(local, np.ones(len(local)), count))
        + products.mapped(_sum_by(asset[column], value, count))
    )

    total = products.mapped(market.by_scenario(-value * balance[row], column, n))
    rates, square_rates = _owners_costs(form, loss, asset)
    total -= form.x.mapped(market.by_scenario(rates))
    total -= form.squares.mapped(market.by_scenario(square_rates[form.curved], form.curved, n))
    pairs = zip(row.tolist(), column.tolist(), strict=True)
    known = {pair: number for number, pair in enumerate(pairs)}
    for contract in loss.contracts:
        total += _settlement(form, contract, products, known)
    plants = model.grid.generators
    running = (model.period_share(market.inputs) * market.inputs["active"]).mean(dim=1).numpy()
    fixed = (plants.fixed_cost * running)[:, plants.index(loss.generators)].sum(axis=1)
    total = total * (1 / model.periods) - np.broadcast_to(fixed, market.scenarios)
    return total - _payments(form, loss, asset) if model.priced else total


def _payments(form: Formulation, loss: ProfitLoss, asset: Array) -> Affine:
    """What the owner pays for emissions in each scenario, $/h."""
    market, canonical = form.setting.market, form.setting.study.canonical
    model, (rates, _) = canonical.model, canonical.emissions(market.inputs)
    rates = model.grid.emissions_price * rates.ravel() * (asset >= 0)
    paid = form.x.mapped(market.by_scenario(rates))
    # Stored fuel is paid for as it stands at first, less what is left of it.
    zero = torch.zeros(market.scenarios, canonical.pattern.variables, dtype=torch.float64)
    stocks = model.payments(model.values(canonical.positions, zero), market.inputs)
    for kind, each in stocks.items():
        rows = model.grid.assets[kind].index(loss._owned().get(kind, ()))
        paid += each.numpy()[:, rows].sum(axis=1)
    return paid


def _owners_costs(form: Formulation, loss: ProfitLoss, asset: Array) -> Array:
    """What the owner pays for each variable and for its square, ``[2, variables]``.

    The market's objective differs where it holds bids, or the charges of a custom device.
    """
    market, model = form.setting.market, form.setting.study.canonical.model
    rates, share, first = np.zeros((2, len(asset))), model.period_share(market.inputs).numpy(), 0
    if "cost_excess" in model.variables:
        steps = _places(form, model.variables["cost_excess"].item)
        rates[0, steps] = market.q[steps]
    for kind, names in loss._owned().items():
        table = model.grid.assets[kind]
        rows, shape = table.index(names), (market.scenarios, model.periods, len(table))
        claimed = model.claimed.get(kind, ())
        if len(claimed) and np.asarray(claimed)[rows].any():
            raise GridError(f"a custom device has claimed one of the {kind} whose profit counts")
        for attribute, variable, squared in CHARGES[kind]:
            if (named := model.variables.get(variable)) is None:
                continue
            values = np.broadcast_to(market.inputs[table.prefix + attribute].numpy(), shape).copy()
            if attribute == "marginal_cost" and loss.marginal_cost is not None:
                true = loss.marginal_cost.numpy(force=True)
                if true.shape[-2:-1] not in ((), (1,), (model.periods,)):
                    raise GridError(f"marginal_cost does not fit {model.periods} periods")
                values[..., rows] = true[..., first : first + len(rows)] if true.ndim else true
            columns = slice(None) if named.columns is None else named.columns
            rates[int(squared), _places(form, named.item)] = (share * values)[..., columns]
        first += len(rows)
    return rates * (asset >= 0)


def _places(form: Formulation, item: Any) -> Array:
    """Where a variable or a constraint lies in the market, ``[scenarios, periods, columns]``."""
    canonical, market = form.setting.study.canonical, form.setting.market
    is_variable = hasattr(item, "attributes")
    stride = canonical.pattern.variables if is_variable else canonical.pattern.rows
    return canonical.positions[item.id] + stride * np.arange(market.scenarios)[:, None, None]


def _assets(form: Formulation, loss: ProfitLoss) -> Array:
    """For each variable, a number for its owned asset and scenario, or -1."""
    model, market = form.setting.study.canonical.model, form.setting.market
    owned = [
        (model.grid.assets[kind], row)
        for kind, names in loss._owned().items()
        for row in model.grid.assets[kind].index(names)
    ]
    asset, scenario = np.full(len(market.q), -1), np.arange(market.scenarios)[:, None, None]
    for number, (table, row) in enumerate(owned):
        for named in model.variables.values():
            if named.table is table:
                columns = np.arange(len(table)) if named.columns is None else named.columns
                asset[_places(form, named.item)[..., columns == row]] = (
                    scenario * len(owned) + number
                )
    return asset


def _sole_asset(form: Formulation, asset: Array) -> Array:
    """For each row, the owned asset that all of its variables belong to, or -1."""
    market = form.setting.market
    A = sp.coo_array(market.A)
    least, most = np.full(A.shape[0], len(asset)), np.full(A.shape[0], -1)
    np.minimum.at(least, A.row, asset[A.col])
    np.maximum.at(most, A.row, asset[A.col])
    return np.where((least == most) & (np.diff(market.C.indptr) == 0), most, -1)


def _sum_by(label: Array, values: Array, count: int) -> sp.csr_array:
    """The matrix that sums ``values`` times a vector by label, leaving out those labelled -1."""
    at = np.flatnonzero(label >= 0)
    return sp.csr_array((values[at], (label[at], at)), shape=(count, len(label)))


def _settlement(
    form: Formulation, contract: Contract, products: Affine, known: dict[tuple[int, int], int]
) -> Affine:
    """What a contract pays, weighted over each scenario's periods as the market's objective is."""
    market, model = form.setting.market, form.setting.study.canonical.model
    grid, plants = model.grid, model.grid.generators
    plant = None if contract.generator is None else plants.index(str(contract.generator))[0]
    bus = grid.buses.index(str(plants.bus[plant] if contract.bus is None else contract.bus))[0]
    rows = _places(form, model.constraints["balance"].item)[..., bus]
    price = np.broadcast_to(
        contract.price * model.period_share(market.inputs).numpy()[..., 0], rows.shape
    )
    rows, price, total = rows.ravel(), price.ravel(), market.by_scenario(np.ones(rows.size))
    if plant is None:
        return (price - form.y[rows]).mapped(total) * (contract.power or 0.0)
    columns = _places(form, model.variables["generation"].item)[..., plant].ravel()
    pairs = list(zip(rows.tolist(), columns.tolist(), strict=True))
    if all(pair in known for pair in pairs):
        sold = products[np.array([known[pair] for pair in pairs])]
    else:
        sold = form.program.product(form.factor("dual", rows), form.factor("dispatch", columns))
    return (price * form.x[columns] - sold).mapped(total) * contract.share
