"""Runs the kernel over a batch: picks the width, owns the work arrays, starts the threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch

from gridlayers.solvers import cutoff
from gridlayers.solvers.boxform import BoxForm, Gather
from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.analysis import analyse, in_bundles
from gridlayers.solvers.kernel.bundles import LARGEST_BUNDLE, bundle_size
from gridlayers.solvers.kernel.entry import Routes, run_groups
from gridlayers.solvers.kernel.lanes import WIDEST, native_width
from gridlayers.solvers.kernel.layout import (
    FAILED,
    ITERATIONS,
    SCALARS,
    SOLVED,
    STATUS,
    WARM,
    Structure,
    Work,
)
from gridlayers.solvers.kernel.ldl import SCRATCH
from gridlayers.solvers.kernel.ordering import work
from gridlayers.solvers.kernel.records import Addressed
from gridlayers.solvers.loops import indices

# Below this many unknowns per thread, starting a thread costs more than it saves.
_LEAST_SHARE = 4000
# Up to this many block operations per iteration, a call is over in about a second. Longer ones run
# beside the calling thread, which stays free to answer Ctrl-C and to watch the clock.
_BRIEF = 1_000_000
_POLL = 0.02  # seconds


class Kernel:
    """The batched solver for one box form. Calls from several threads do not share work arrays."""

    def __init__(self, form: BoxForm) -> None:
        self.structure, row_slot, free_slot, entry_value, values = analyse(form)
        s, boxes = self.structure, form.boxes
        sizes = dict.fromkeys(Work._fields[:-3], boxes)
        by_slot = "offset diagonal u norm shift residual centring du gu adjoint d_offset d_diagonal"
        sizes |= dict.fromkeys(by_slot.split(), s.slots + LARGEST_BUNDLE)
        sizes |= {"a": values, "d_a": values, "scalar": SCALARS}
        sizes |= {"inverse": s.first_leaf + len(s.leaf_box) + 1, "factor": 4 * len(s.block_row)}
        sizes["scratch"] = SCRATCH
        # Whole bundles, which with one lane are whole cache lines too.
        sizes = {name: size + -size % LARGEST_BUNDLE for name, size in sizes.items()}
        ends = np.cumsum(list(sizes.values()))
        self._rows = {
            name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        self._height = int(ends[-1])

        def rows(name: str, index: Array | None = None) -> Array:
            index = np.arange(boxes, dtype=np.uint32) if index is None else indices(index)
            return index + np.uint32(self._rows[name].start)

        def variables(of_boxes: str, of_slots: str) -> list[Array]:
            return [rows(of_boxes), rows(of_slots, free_slot)]

        data = [rows("a", entry_value), rows("offset", row_slot), rows("lower"), rows("upper")]
        place = np.concatenate(data + variables("q", "offset") + variables("p", "diagonal"))
        sign = np.ones(len(place), dtype=np.int8)
        form.data(sign).b[:] = -1
        self._constants = np.zeros(self._rows["diagonal"].stop)
        self._constants[place] = form.constants
        self._constants[rows("offset", row_slot)] *= -1
        self._constants[values - 2], self._zero = 1.0, values - 1
        point = [*variables("x", "u"), rows("u", row_slot), *map(rows, ("zl", "zu", "sl", "su"))]
        given = np.concatenate(
            [*variables("gx", "gu"), rows("gu", row_slot), rows("gzl"), rows("gzu")]
        )
        primal, dual = form.primal_index, form.dual_index
        parts = [
            *(Gather(place[g.target], g.source, sign[g.target] * g.scale) for g in form.gathers),
            Gather(given[primal], np.arange(len(primal)), np.ones(len(primal))),
            Gather(given[dual], np.arange(len(dual)), form.dual_scale),
        ]
        routes = Routes(
            start=indices(np.cumsum([0, *(len(part.target) for part in parts)])),
            target=np.concatenate([indices(part.target) for part in parts]),
            source=np.concatenate([indices(part.source) for part in parts]),
            scale=np.concatenate([part.scale for part in parts], dtype=np.float64),
            gradient_offset=int(self._rows["d_a"].start),
            point=indices(np.concatenate(point)),
            point_size=form.point_size,
        )
        self._routes = Addressed(routes)
        self._work = work(np.diff(s.column_start)) + 10 * boxes
        self._tables: dict[int, Addressed[Structure]] = {}
        self._idle: dict[int, list[Addressed[Work]]] = {}

    def solve(
        self,
        vectors: tuple[Array, ...],
        points: Array,
        warm: Array,
        barrier: float = 0.0,
    ) -> tuple[Array, int]:
        """Solve into ``points``, from its ``warm`` rows; one of those that fails is rerun cold.

        ``points`` is in column-major order. Returns each scenario's :class:`Status`, and the
        iterations they took in all.
        """
        report = np.zeros((ITERATIONS + 1, len(points)))
        report[WARM] = warm
        # The last two only have to be of the right types.
        arguments = vectors, points.T, report, float(barrier), False, vectors[:2], vectors
        # A group runs as long as its slowest lane, so warm and cold scenarios are kept apart.
        self._run(warm.argsort(kind="stable"), *arguments)
        status, total = report[STATUS], sum(report[ITERATIONS].tolist())
        if np.count_nonzero(status) and len(rows := np.flatnonzero(warm & (status == FAILED))):
            report[WARM] = 0.0
            self._run(rows, *arguments)
            total += report[ITERATIONS, rows].sum()
        return status.astype(np.int64), int(total)

    def differentiate(
        self,
        vectors: tuple[Array, ...],
        points: Array,
        upstream: tuple[Array, Array],
        gradients: list[Array],
        rows: Array,
    ) -> Array:
        """Write the given scenarios' gradients, and return which of them are accurate."""
        report = np.zeros((STATUS + 1, len(points)))
        if len(rows):
            given = tuple(np.ascontiguousarray(each.T) for each in upstream)
            self._run(rows, vectors, points.T, report, 0.0, True, given, tuple(gradients))
        return report[STATUS, rows] == SOLVED

    def _run(self, rows: Array, *arguments: Any) -> None:
        cutoff.check()
        size, width = len(rows), lane_width(len(rows))
        # A short last group repeats its last scenario.
        groups = np.append(rows, rows[[-1] * (-size % width)]) if size % width else rows
        groups = groups.astype(np.intp, copy=False).reshape(-1, width)
        worthwhile = size * (self.structure.boxes + self.structure.slots) // _LEAST_SHARE
        threads = max(1, min(torch.get_num_threads(), len(groups), worthwhile))
        tables, idle = self._bundled(width), self._idle.setdefault(width, [])
        works, lanes = [self._take(width) for _ in range(threads)], (0,) * width

        def run(work: Addressed[Work], share: Array) -> None:
            run_groups(tables.table, self._routes.table, work.table, lanes, share, *arguments)

        if threads == 1 and len(groups) * self._work < _BRIEF:
            run(works[0], groups)
        else:
            # Compiling here, for no groups, leaves this thread able to answer Ctrl-C during it.
            run(works[0], groups[:0])
            _on_threads(run, works, groups)
        idle.extend(works)

    def _bundled(self, width: int) -> Addressed[Structure]:
        """The tables for this many lanes."""
        if width not in self._tables:
            tables = in_bundles(self.structure, bundle_size(width), self._zero)
            self._tables[width] = Addressed(tables)
        return self._tables[width]

    def _take(self, width: int) -> Addressed[Work]:
        try:
            return self._idle[width].pop()
        except IndexError:
            return Addressed(self._allocate(width))

    def _allocate(self, width: int) -> Work:
        raw = np.zeros(self._height * width + WIDEST)
        skip = -raw.ctypes.data // 8 % WIDEST
        pool = raw[skip : skip + self._height * width].reshape(self._height, width)
        pool[: len(self._constants)] = self._constants[:, None]
        for name in ("sl", "su"):  # The last bundle is filled with boxes that never move.
            pool[self._rows[name]][self.structure.boxes :] = 1.0
        views = [pool[rows] for rows in self._rows.values()]
        position, stop = (np.zeros(size, dtype=np.int32) for size in (self.structure.blocks, 1))
        return Work._make([*views, pool, position, stop])


def _on_threads(
    run: Callable[[Addressed[Work], Array], None], works: list[Addressed[Work]], groups: Array
) -> None:
    """Share out the groups, and stop the work if this thread is interrupted or out of time."""
    # Threads are started per call because a pool would not survive a DataLoader's fork.
    with ThreadPoolExecutor(threads := len(works)) as executor:
        try:
            shares = (groups[i::threads].copy() for i in range(threads))
            futures = [executor.submit(run, *each) for each in zip(works, shares, strict=True)]
            # A signal that comes just as a wait begins is only seen when that wait ends.
            while wait(futures, _POLL).not_done:
                cutoff.check()
            for future in futures:
                future.result()
        except BaseException:
            for each in works:
                each.fields.stop[0] = 1
            raise


def lane_width(scenarios: int) -> int:
    """The CPU's vector width, narrowed for batches of one and of up to four."""
    return 1 if scenarios == 1 else min(native_width(), 4 if scenarios <= 4 else 8)
