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
from gridlayers.solvers.kernel.entry import Routes, differentiate_groups, solve_groups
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
        P, q, A = (
            _route(place[g.target], g.source, sign[g.target] * g.scale) for g in form.gathers
        )
        primal, dual = form.primal_index, form.dual_index
        self._routes = Routes(
            data=(P, q, A),
            point=indices(np.concatenate(point)),
            upstream=(
                _route(given[primal], np.arange(len(primal)), np.ones(len(primal))),
                _route(given[dual], np.arange(len(dual)), form.dual_scale),
            ),
            gradient_offset=int(self._rows["d_a"].start),
        )
        self._work = work(np.diff(s.column_start)) + 10 * boxes
        self._tables: dict[int, Structure] = {}
        self._idle: dict[int, list[list[Array]]] = {}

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
        report[WARM], arguments = warm, (vectors, points.T, report, float(barrier))
        # A group runs as long as its slowest lane, so warm and cold scenarios are kept apart.
        self._run(solve_groups, warm.argsort(kind="stable"), *arguments)
        status, total = report[STATUS], sum(report[ITERATIONS].tolist())
        if np.count_nonzero(status) and len(rows := np.flatnonzero(warm & (status == FAILED))):
            report[WARM] = 0.0
            self._run(solve_groups, rows, *arguments)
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
        report = np.empty((STATUS + 1, len(points)))
        if len(rows):
            arguments = vectors, points.T, report, upstream, tuple(gradients)
            self._run(differentiate_groups, rows, *arguments)
        return report[STATUS, rows] == SOLVED

    def _run(self, entry: Callable[..., None], rows: Array, *arguments: Any) -> None:
        cutoff.check()
        size, width = len(rows), lane_width(len(rows))
        # A short last group repeats its last scenario.
        groups = np.append(rows, rows[[-1] * (-size % width)]) if size % width else rows
        groups = groups.astype(np.intp, copy=False).reshape(-1, width)
        worthwhile = size * (self.structure.boxes + self.structure.slots) // _LEAST_SHARE
        threads = max(1, min(torch.get_num_threads(), len(groups), worthwhile))
        structure = self._bundled(width)
        idle, stop = self._idle.setdefault(width, []), np.zeros(1, dtype=np.int32)

        def run(share: Array) -> None:
            try:
                arrays = idle.pop()
            except IndexError:
                arrays = self._allocate(width)
            own = Work._make([*arrays, stop])
            entry(structure, self._routes, own, (0,) * width, share, *arguments)
            idle.append(arrays)

        if threads == 1 and len(groups) * self._work < _BRIEF:
            return run(groups)
        # Compiling here, for no groups, leaves this thread able to answer Ctrl-C during it.
        run(groups[:0])
        # Threads are started per call because a pool would not survive a DataLoader's fork.
        with ThreadPoolExecutor(threads) as executor:
            try:
                futures = [executor.submit(run, groups[i::threads].copy()) for i in range(threads)]
                # A signal that comes just as a wait begins is only seen when that wait ends.
                while wait(futures, _POLL).not_done:
                    cutoff.check()
                for future in futures:
                    future.result()
            finally:
                stop[0] = 1

    def _bundled(self, width: int) -> Structure:
        """The tables for this many lanes."""
        if width not in self._tables:
            self._tables[width] = in_bundles(self.structure, bundle_size(width), self._zero)
        return self._tables[width]

    def _allocate(self, width: int) -> list[Array]:
        raw = np.zeros(self._height * width + WIDEST)
        skip = -raw.ctypes.data // 8 % WIDEST
        pool = raw[skip : skip + self._height * width].reshape(self._height, width)
        pool[: len(self._constants)] = self._constants[:, None]
        for name in ("sl", "su"):  # The last bundle is filled with boxes that never move.
            pool[self._rows[name]][self.structure.boxes :] = 1.0
        views = [pool[rows] for rows in self._rows.values()]
        return [*views, pool, np.zeros(self.structure.blocks, dtype=np.int32)]


def lane_width(scenarios: int) -> int:
    """The CPU's vector width, narrowed for batches of one and of up to four."""
    return 1 if scenarios == 1 else min(native_width(), 4 if scenarios <= 4 else 8)


def _route(target: Array, source: Array, scale: Array) -> Gather:
    return Gather(indices(target), indices(source), scale)
