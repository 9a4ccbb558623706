"""The public names. Everything else in the package, but ``cases`` and ``plot``, is private."""

from gridlayers.bounds.bound import Bound, lower_bound
from gridlayers.bounds.ipopt import plan_ipopt
from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.grid.components import (
    Buses,
    Generators,
    Lines,
    Links,
    Loads,
    Snapshots,
    StorageUnits,
    Stores,
)
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.integer.plan import plan_integer
from gridlayers.io.pypsa.export import to_pypsa
from gridlayers.io.read import read
from gridlayers.layer.custom import DispatchModel
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.layer import DispatchLayer
from gridlayers.planning.capacities import Capacities
from gridlayers.planning.frontier import Frontier, frontier
from gridlayers.planning.losses import CostLoss, EmissionsLoss, Loss, ShedLoss
from gridlayers.planning.marginal import marginal_emissions
from gridlayers.planning.market import Contract, InequityLoss, PaymentLoss, ProfitLoss
from gridlayers.planning.plan import plan
from gridlayers.planning.result import Plan, load_plan
from gridlayers.planning.risk import CVaRLoss
from gridlayers.solvers.interface import Status

__all__ = [
    "Bound",
    "Buses",
    "CVaRLoss",
    "Capacities",
    "Contract",
    "CostLoss",
    "Dispatch",
    "DispatchError",
    "DispatchLayer",
    "DispatchModel",
    "EmissionsLoss",
    "Frontier",
    "Generators",
    "Grid",
    "GridError",
    "GridWarning",
    "InequityLoss",
    "Lines",
    "Links",
    "Loads",
    "Loss",
    "PaymentLoss",
    "Plan",
    "ProfitLoss",
    "ScenarioDataset",
    "ShedLoss",
    "Snapshots",
    "Status",
    "StorageUnits",
    "Stores",
    "frontier",
    "load_plan",
    "lower_bound",
    "marginal_emissions",
    "plan",
    "plan_integer",
    "plan_ipopt",
    "read",
    "to_pypsa",
]
