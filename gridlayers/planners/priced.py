"""Starts and bounds from the convex problem in which the market pays the planner's prices.

That market dispatches as the planner would, so its optimum is below the objective of any plan in
the real one. Its capacities, the *priced plan*, are judged in the real market like any others.
"""

import time

import torch

from gridlayers.errors import GridError
from gridlayers.expansion.convex import ConvexProblem, Pricing, growing_lines, pricing
from gridlayers.expansion.solve import solve_convex
from gridlayers.grid.table import Array
from gridlayers.planners.certificate import Certificate, Claim
from gridlayers.planners.gradient.feasibility import Feasibility
from gridlayers.planners.gradient.jumps import without_stranded
from gridlayers.planners.method import GAP
from gridlayers.problem.landscape import Candidate, Landscape
from gridlayers.problem.problem import Problem


def relaxation(problem: Problem) -> Pricing | None:
    """The prices that make a problem convex; None if there are none, or it is convex already."""
    priced = pricing(problem)
    if priced is None or priced.rates[0] <= 0 or problem.devices:
        return None
    return priced if not priced.follows_cost or growing_lines(problem)[0].any() else None


def priced_plan(problem: Problem, priced: Pricing, deadline: float) -> tuple[Array, Claim] | None:
    """The sizes and the bound at these prices, found in half of the time that is left; or None."""
    if problem.ranks.past(deadline):
        return None
    convex, halfway = ConvexProblem(problem, priced), (time.monotonic() + deadline) / 2
    try:
        found = solve_convex(convex, GAP / 4, problem.decisions.start, halfway)
    except GridError:
        if priced.follows_cost:
            raise
        return None  # A planner who dispatches may gain without end where the market would not.
    return None if found is None else (found.sizes, (found.bound, convex.assumptions))


def best_start(
    problem: Problem, priced: Pricing, certificate: Certificate, given: Array, deadline: float
) -> Array:
    """The best of the ``given`` sizes, the priced plan and the least-cost plan.

    The certificate gets the priced plan's bound. If that closes the gap, nothing more is solved.
    """
    landscape = Landscape(problem)
    edge, points = Feasibility(landscape), list[Candidate]()
    least_cost = [] if priced.follows_cost else [priced._replace(rates=priced.rates * [1, 0, 0])]
    for each in (priced, *least_cost):
        if (found := priced_plan(problem, each, deadline)) is None:
            continue
        if each is priced:
            certificate.restore(found[1])
        points.append(without_stranded(landscape, edge.restore(torch.tensor(found[0]))))
        if certificate.within(points[-1].figures.objective, certificate.enough):
            break
    points.append(landscape.survey(torch.tensor(given)))
    return min(points, key=lambda point: point.figures.objective).sizes.numpy()
