"""Pictures. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from gridlayers.plot.bars import capacity
from gridlayers.plot.curves import convergence, frontier
from gridlayers.plot.network_map import network
from gridlayers.plot.outage_map import outages
from gridlayers.plot.periods import pathway
from gridlayers.plot.price_map import prices
from gridlayers.plot.ranges import alternatives
from gridlayers.plot.stack import dispatch

__all__ = [
    "alternatives",
    "capacity",
    "convergence",
    "dispatch",
    "frontier",
    "network",
    "outages",
    "pathway",
    "prices",
]
