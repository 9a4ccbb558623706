"""Losses as linear functions of a formulation's variables."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds.formulation import Formulation, Setting, Sizes
from gridlayers.bounds.merit import add_merit_order
from gridlayers.bounds.profit import profit
from gridlayers.bounds.program import Affine, Program
from gridlayers.errors import GridError
from gridlayers.expansion.convex import pricing
from gridlayers.grid.table import Array
from gridlayers.losses.algebra import CostLoss, EmissionsLoss, Loss, LossLike, ShedLoss, terms
from gridlayers.losses.prices import ProfitLoss
from gridlayers.losses.risk import CVaRLoss
from gridlayers.problem.problem import Problem


def elementary(loss: LossLike) -> list[tuple[float, Loss]]:
    """The weighted losses within ``loss``, or an error if one of them has no relaxation."""
    found = []
    for weight, term in terms(loss):
        risk: Any = term if type(term) is CVaRLoss and weight > 0 else None
        for factor, part in [(1.0, term)] if risk is None else terms(risk.loss):
            if type(part) not in _PER_SCENARIO:
                raise GridError(
                    f"{weight * factor:g} * {part!r} cannot be bounded or written as one program. "
                    "That needs a weighted sum of CostLoss, EmissionsLoss, ShedLoss and "
                    "ProfitLoss, or a CVaRLoss of such a sum with a positive weight"
                )
            costs = getattr(part, "marginal_cost", None)
            if costs is not None and costs.shape[:-2].numel() > 1:
                raise GridError("a ProfitLoss with true costs for each scenario cannot be bounded")
            found.append((weight * factor, part))
    return found


def needs_prices(loss: LossLike) -> bool:
    """Whether the loss has no value without the duals."""
    return any(isinstance(term, ProfitLoss) for _, term in elementary(loss))


def follows_cost(problem: Problem) -> bool:
    """Whether the planner would dispatch as the market does, so that the duals add nothing."""
    priced = pricing(problem)
    return priced is not None and (priced.follows_cost or not problem.terms)


def formulate(setting: Setting, sizes: Sizes | None = None) -> Formulation:
    """The whole program, whose objective is investment plus loss in $/h."""
    study, market = setting.study, setting.market
    form = Formulation(setting, sizes or Sizes(Program(), setting.box))
    program, share = form.program, market.inputs.weight.numpy() / market.scenarios
    program.objective = (form.capacity - study.decisions.start).dot(study.decisions.cost)
    limits = study.decisions.limits
    # In MW, to which the solvers' absolute tolerances are suited.
    per_mw = 1 / np.abs(limits.normals).max(axis=1, initial=0.0)
    program.nonnegative.append((limits.most - form.capacity.mapped(limits.normals)) * per_mw)
    charged = Affine.constant(np.zeros(market.scenarios))
    for weight, term in study.problem.terms:
        if isinstance(term, CVaRLoss):
            risk: Any = term
            threshold = program.variables(1)
            excess = program.variables(market.scenarios, low=0.0)
            each = threshold[np.zeros(market.scenarios, dtype=np.int64)]
            losses = _per_scenario(form, risk.loss)
            program.nonnegative.append(excess + each - losses)
            program.objective += weight * (threshold + excess.dot(share / (1 - risk.level)))
        else:
            losses = _per_scenario(form, term)
            program.objective += weight * losses.dot(share)
        charged += weight * losses
    if setting.merit_order:
        rates = charged.widened(program.width).sum(axis=0)
        add_merit_order(form, form.x.widened(program.width) @ rates)
    return form


def _per_scenario(form: Formulation, loss: LossLike) -> Affine:
    parts = (weight * _PER_SCENARIO[type(term)](form, term) for weight, term in terms(loss))
    return sum(parts, Affine.constant(np.zeros(form.setting.market.scenarios)))


def _cost(form: Formulation, loss: Loss) -> Affine:
    """The market's objective, less the payments for emissions."""
    model = form.setting.study.canonical.model
    objective = (form.cost + form.setting.market.constant) * (1 / model.periods)
    price = model.grid.emissions_price
    return objective - price * _emissions(form, loss) if price else objective


def _emissions(form: Formulation, _: Loss) -> Affine:
    rates, constant = form.setting.study.canonical.emissions(form.setting.market.inputs)
    return form.x.mapped(_by_scenario(form, rates)) + constant


def _shed(form: Formulation, _: Loss) -> Affine:
    rates = form.setting.study.canonical.shed(form.setting.market.inputs)
    return form.x.mapped(_by_scenario(form, rates))


def _by_scenario(form: Formulation, rates: Array) -> sp.csr_array:
    return form.setting.market.by_scenario(rates.ravel())


_PER_SCENARIO = {
    CostLoss: _cost,
    EmissionsLoss: _emissions,
    ShedLoss: _shed,
    ProfitLoss: lambda form, loss: -profit(form, loss),
}
