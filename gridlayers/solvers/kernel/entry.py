"""The compiled entry point: moves groups of scenarios into the lanes, runs them, moves them out.

Scenario ``group[lane]`` goes to ``lane``. A short last group repeats its last scenario. The
``report`` has a column for each scenario, and the first rows of ``Work.scalar``.
"""

from typing import NamedTuple

from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.adjoint import differentiate_group
from gridlayers.solvers.kernel.columns import as_tuple, put, take
from gridlayers.solvers.kernel.ipm import solve_group
from gridlayers.solvers.kernel.jit import cached, compiled
from gridlayers.solvers.kernel.lanes import any_lane, short_range
from gridlayers.solvers.kernel.layout import ITERATIONS, STATUS, WARM, Structure, Work
from gridlayers.solvers.kernel.records import Indices, Numbers, reader

Group = tuple[int, ...]


class Routes(NamedTuple):
    """Row ``target`` of the pool is ``scale`` times row ``source`` of an array.

    There is a range of these, from ``start``, for each of the three data vectors and then for each
    of the two upstream gradients. ``gradient_offset`` is the distance from a row of data to the row
    of its gradient, and ``point`` has the rows of a flat point.
    """

    start: Indices
    target: Indices
    source: Indices
    scale: Numbers
    gradient_offset: int
    point: Indices
    point_size: int


_structure, _routes, _work = reader(Structure), reader(Routes), reader(Work)


@compiled
def _load(r: Routes, w: Work, part: int, array: Array, group: Group) -> None:
    """Copy from an ``[entries, scenarios]`` array."""
    for k in short_range(r.start[part], r.start[part + 1]):
        w.pool[r.target[k]] = r.scale[k] * take(array, r.source[k], group)


@compiled
def _store_gradient(r: Routes, w: Work, part: int, array: Array, group: Group) -> None:
    for k in short_range(r.start[part], r.start[part + 1]):
        put(array, r.source[k], group, r.scale[k] * w.pool[r.target[k] + r.gradient_offset])


@cached
def run_groups(
    structure: Array,
    routes: Array,
    work: Array,
    lanes: Group,
    groups: Array,
    vectors: tuple[Array, Array, Array],
    points: Array,
    report: Array,
    barrier: float,
    backward: bool,
    upstream: tuple[Array, Array],
    gradients: tuple[Array, Array, Array],
) -> None:
    """Solve into ``points``, or with ``backward`` differentiate there. ``len(lanes)`` is the width.

    The two share one entry point so that what they have in common is compiled once.
    """
    s, r, w = _structure(structure, lanes), _routes(routes, lanes), _work(work, lanes)
    for number in short_range(0, len(groups)):
        if w.stop[0]:
            return
        group = as_tuple(groups, number, lanes)
        for part in short_range(0, 3):
            _load(r, w, part, vectors[part], group)
        w.scalar[WARM] = take(report, WARM, group)
        if backward or any_lane(w.scalar[WARM] > 0.0):
            for k in short_range(0, r.point_size):
                w.pool[r.point[k]] = take(points, k, group)
        if backward:
            for part in short_range(0, 2):
                _load(r, w, 3 + part, upstream[part], group)
            differentiate_group(s, w)
            for part in short_range(0, 3):
                _store_gradient(r, w, part, gradients[part], group)
        else:
            solve_group(s, w, barrier)
            for k in short_range(0, r.point_size):
                put(points, k, group, w.pool[r.point[k]])
            put(report, ITERATIONS, group, w.scalar[ITERATIONS])
        put(report, STATUS, group, w.scalar[STATUS])
