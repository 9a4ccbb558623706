"""The public names. Everything else in the package, but ``cases`` and ``plot``, is private."""

from gridlayers.bounds.bound import Bound, lower_bound
from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.expansion.layer import Expansion, ExpansionLayer
from gridlayers.expansion.representative import representative_days
from gridlayers.grid.components import (
    Buses,
    Generators,
    Lines,
    Links,
    Loads,
    Ports,
    Snapshots,
    StorageUnits,
    Stores,
)
from gridlayers.grid.energy_limits import EnergyLimit
from gridlayers.grid.grid import Grid
from gridlayers.grid.limits import CapacityLimit
from gridlayers.grid.outages import OutageDataset
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.io.pypsa.write.export import to_pypsa
from gridlayers.io.read import read
from gridlayers.layer.custom import DispatchModel
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.layer import DispatchLayer
from gridlayers.layer.marginal import marginal_emissions
from gridlayers.layer.security.tables import binding_outages, check_outages
from gridlayers.learning.costs import FenchelYoungLoss, RegretLoss, SPOPlusLoss
from gridlayers.learning.graph import GridGraph
from gridlayers.learning.projection import project_dispatch
from gridlayers.learning.proposals import evaluate_dispatch
from gridlayers.learning.two_stage import TwoStageLoss
from gridlayers.losses.algebra import CostLoss, EmissionsLoss, Loss, ShedLoss, Target
from gridlayers.losses.algebra import FunctionLoss as FunctionLoss
from gridlayers.losses.algebra import ScaledLoss as ScaledLoss
from gridlayers.losses.algebra import SumLoss as SumLoss
from gridlayers.losses.prices import Contract, InequityLoss, PaymentLoss, ProfitLoss
from gridlayers.losses.risk import CVaRLoss
from gridlayers.losses.targets import AugmentedLagrangian, InvestmentLoss
from gridlayers.planners.alternatives import Alternatives, alternatives
from gridlayers.planners.frontier import Frontier, frontier
from gridlayers.planners.integer.planner import plan_integer
from gridlayers.planners.ipopt import plan_ipopt
from gridlayers.planners.loading import load_plan
from gridlayers.planners.plan import plan
from gridlayers.problem.capacities import Box as Box
from gridlayers.problem.capacities import Capacities
from gridlayers.problem.result import Plan
from gridlayers.reliability.estimates import adequacy, capacity_credit
from gridlayers.solvers.interface import Statistics as Statistics
from gridlayers.solvers.interface import Status

__all__ = [
    "Alternatives",
    "AugmentedLagrangian",
    "Bound",
    "Buses",
    "CVaRLoss",
    "Capacities",
    "CapacityLimit",
    "Contract",
    "CostLoss",
    "Dispatch",
    "DispatchError",
    "DispatchLayer",
    "DispatchModel",
    "EmissionsLoss",
    "EnergyLimit",
    "Expansion",
    "ExpansionLayer",
    "FenchelYoungLoss",
    "Frontier",
    "Generators",
    "Grid",
    "GridError",
    "GridGraph",
    "GridWarning",
    "InequityLoss",
    "InvestmentLoss",
    "Lines",
    "Links",
    "Loads",
    "Loss",
    "OutageDataset",
    "PaymentLoss",
    "Plan",
    "Ports",
    "ProfitLoss",
    "RegretLoss",
    "SPOPlusLoss",
    "ScenarioDataset",
    "ShedLoss",
    "Snapshots",
    "Status",
    "StorageUnits",
    "Stores",
    "Target",
    "TwoStageLoss",
    "adequacy",
    "alternatives",
    "binding_outages",
    "capacity_credit",
    "check_outages",
    "evaluate_dispatch",
    "frontier",
    "load_plan",
    "lower_bound",
    "marginal_emissions",
    "plan",
    "plan_integer",
    "plan_ipopt",
    "project_dispatch",
    "read",
    "representative_days",
    "to_pypsa",
]
