"""The compiled entry points: move groups of scenarios into the lanes, run them, and move them out.

Scenario ``group[lane]`` goes to ``lane``. A short last group repeats its last scenario.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gridlayers.solvers.boxform import Gather
from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.adjoint import differentiate_group
from gridlayers.solvers.kernel.ipm import solve_group
from gridlayers.solvers.kernel.lanes import any_lane, cached, compiled, pointers
from gridlayers.solvers.kernel.layout import ITERATIONS, STATUS, WARM, Structure, Work


class Routes(NamedTuple):
    """Rows of the pool: for the three data vectors, a flat point, and the upstream gradients.

    ``gradient_offset`` is the distance from a row of data to the row of its gradient.
    """

    data: tuple[Gather, Gather, Gather]
    point: Array
    upstream: tuple[Gather, Gather]
    gradient_offset: int


@compiled
def _load(pool: Array, route: Gather, vector: Array, group: Array, lanes: tuple[int, ...]) -> None:
    """Copy from an ``[entries, scenarios]`` array."""
    target, source, scale = route
    for k in range(len(target)):
        for lane in range(len(lanes)):
            pool[target[k], lane] = scale[k] * vector[source[k], group[lane]]


@compiled
def _load_point(
    pool: Array, route: Array, points: Array, group: Array, lanes: tuple[int, ...]
) -> None:
    for k in range(len(route)):
        for lane in range(len(lanes)):
            pool[route[k], lane] = points[group[lane], k]


def _entry_points(sources: str) -> tuple[Callable[..., None], Callable[..., None]]:
    """numba notices edits to this file only, so the functions close over a digest of them all."""

    def solve(
        structure: Structure,
        routes: Routes,
        work: Work,
        pool: Array,
        lanes: tuple[int, ...],
        groups: Array,
        vectors: tuple[Array, Array, Array],
        points: Array,
        warm: Array,
        barrier: float,
        status: Array,
        iterations: Array,
    ) -> None:
        assert len(sources)
        s, w = pointers(structure, lanes), pointers(work, lanes)
        for group in groups:
            if w.stop[0]:
                return
            for part in range(3):
                _load(pool, routes.data[part], vectors[part], group, lanes)
            for lane in range(len(lanes)):
                work.scalar[WARM, lane] = warm[group[lane]]
            if any_lane(w.scalar[WARM] > 0.0):
                _load_point(pool, routes.point, points, group, lanes)
            solve_group(s, w, barrier)
            for k in range(len(routes.point)):
                for lane in range(len(lanes)):
                    points[group[lane], k] = pool[routes.point[k], lane]
            for lane in range(len(lanes)):
                status[group[lane]] = work.scalar[STATUS, lane]
                iterations[group[lane]] = work.scalar[ITERATIONS, lane]

    def differentiate(
        structure: Structure,
        routes: Routes,
        work: Work,
        pool: Array,
        lanes: tuple[int, ...],
        groups: Array,
        vectors: tuple[Array, Array, Array],
        points: Array,
        upstream: tuple[Array, Array],
        gradients: tuple[Array, Array, Array],
        status: Array,
    ) -> None:
        assert len(sources)
        s, w = pointers(structure, lanes), pointers(work, lanes)
        for group in groups:
            if w.stop[0]:
                return
            for part in range(3):
                _load(pool, routes.data[part], vectors[part], group, lanes)
            _load_point(pool, routes.point, points, group, lanes)
            for part in range(2):
                _load(pool, routes.upstream[part], upstream[part].T, group, lanes)
            differentiate_group(s, w)
            for part in range(3):
                (target, source, scale), gradient = routes.data[part], gradients[part]
                for k in range(len(target)):
                    row = target[k] + routes.gradient_offset
                    for lane in range(len(lanes)):
                        gradient[source[k], group[lane]] = scale[k] * pool[row, lane]
            for lane in range(len(lanes)):
                status[group[lane]] = work.scalar[STATUS, lane]

    return cached(solve), cached(differentiate)


def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


solve_groups, differentiate_groups = _entry_points(_digest())
