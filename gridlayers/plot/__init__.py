"""Pictures. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from gridlayers.plot._capacity import capacity
from gridlayers.plot._curves import convergence, frontier
from gridlayers.plot._network import network
from gridlayers.plot._prices import prices
from gridlayers.plot._stack import dispatch

__all__ = ["capacity", "convergence", "dispatch", "frontier", "network", "prices"]
