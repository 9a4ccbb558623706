"""The compiled entry points: move groups of scenarios into the lanes, run them, and move them out.

Scenario ``group[lane]`` goes to ``lane``. A short last group repeats its last scenario. The
``report`` has a column for each scenario, and the first rows of ``Work.scalar``.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gridlayers.solvers.boxform import Gather
from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.adjoint import differentiate_group
from gridlayers.solvers.kernel.columns import as_tuple, put, take
from gridlayers.solvers.kernel.ipm import solve_group
from gridlayers.solvers.kernel.lanes import any_lane, cached, inlined, pointers
from gridlayers.solvers.kernel.layout import ITERATIONS, STATUS, WARM, Structure, Work

Group = tuple[int, ...]


class Routes(NamedTuple):
    """Rows of the pool: for the three data vectors, a flat point, and the upstream gradients.

    ``gradient_offset`` is the distance from a row of data to the row of its gradient.
    """

    data: tuple[Gather, Gather, Gather]
    point: Array
    upstream: tuple[Gather, Gather]
    gradient_offset: int


@inlined
def _load(w: Work, route: Gather, vector: Array, group: Group) -> None:
    """Copy from an ``[entries, scenarios]`` array."""
    target, source, scale = route
    for k in range(len(target)):
        w.pool[target[k]] = scale[k] * take(vector, source[k], group)


@inlined
def _load_point(w: Work, route: Array, points: Array, group: Group) -> None:
    for k in range(len(route)):
        w.pool[route[k]] = take(points, k, group)


def _entry_points(sources: str) -> tuple[Callable[..., None], Callable[..., None]]:
    """numba notices edits to this file only, so the functions close over a digest of them all."""

    def solve(
        structure: Structure,
        routes: Routes,
        work: Work,
        lanes: Group,
        groups: Array,
        vectors: tuple[Array, Array, Array],
        points: Array,
        report: Array,
        barrier: float,
    ) -> None:
        assert len(sources)
        s, w = pointers(structure, lanes), pointers(work, lanes)
        for members in groups:
            if w.stop[0]:
                return
            group = as_tuple(members, lanes)
            for part in range(3):
                _load(w, routes.data[part], vectors[part], group)
            w.scalar[WARM] = take(report, WARM, group)
            if any_lane(w.scalar[WARM] > 0.0):
                _load_point(w, routes.point, points, group)
            solve_group(s, w, barrier)
            for k in range(len(routes.point)):
                put(points, k, group, w.pool[routes.point[k]])
            put(report, STATUS, group, w.scalar[STATUS])
            put(report, ITERATIONS, group, w.scalar[ITERATIONS])

    def differentiate(
        structure: Structure,
        routes: Routes,
        work: Work,
        lanes: Group,
        groups: Array,
        vectors: tuple[Array, Array, Array],
        points: Array,
        report: Array,
        upstream: tuple[Array, Array],
        gradients: tuple[Array, Array, Array],
    ) -> None:
        assert len(sources)
        s, w = pointers(structure, lanes), pointers(work, lanes)
        for members in groups:
            if w.stop[0]:
                return
            group = as_tuple(members, lanes)
            for part in range(3):
                _load(w, routes.data[part], vectors[part], group)
            _load_point(w, routes.point, points, group)
            for part in range(2):
                _load(w, routes.upstream[part], upstream[part].T, group)
            differentiate_group(s, w)
            for part in range(3):
                (target, source, scale), gradient = routes.data[part], gradients[part]
                for k in range(len(target)):
                    value = w.pool[target[k] + routes.gradient_offset]
                    put(gradient, source[k], group, scale[k] * value)
            put(report, STATUS, group, w.scalar[STATUS])

    return cached(solve), cached(differentiate)


def _digest() -> str:
    uncompiled = ("analysis", "batch", "ordering", "symbolic")  # No entry point calls into these.
    sources = sorted(p for p in Path(__file__).parent.glob("*.py") if p.stem not in uncompiled)
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


solve_groups, differentiate_groups = _entry_points(_digest())
