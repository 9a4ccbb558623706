"""Presolve: a quadratic cone program restated with equalities and bounds only.

    min x'Px/2 + q'x   subject to   Ax = b,   lower <= x[:boxes] <= upper

An inequality on one variable becomes a bound. Every other inequality gets a slack variable, which
it shares with its mirror image if it has one. Multipliers satisfy ``Px + q + A'y - zl + zu = 0``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.loops import indices, narrow, pick
from gridlayers.solvers.rows import first_bound_entries, mirrored_rows, present_entries

# Stands for a missing bound. It is finite so that it needs no special case in the kernel.
FAR = 1e30


class Gather(NamedTuple):
    """``data[target] = scale * vector[source]``, for one of a cone program's three vectors."""

    target: Array
    source: Array
    scale: Array


class Point(NamedTuple):
    """A primal-dual point; ``sl`` and ``su`` are the distances to the bounds.

    Its parts, and those of :class:`Data`, are arrays or tensors.
    """

    x: Any
    y: Any
    zl: Any
    zu: Any
    sl: Any
    su: Any


class Data(NamedTuple):
    """The numbers of one instance. ``p`` is the diagonal of ``P``, and ``coupling`` the rest."""

    a: Any
    b: Any
    lower: Any
    upper: Any
    q: Any
    p: Any
    coupling: Any


@dataclass(frozen=True)
class BoxProgram:
    """One instance as matrices, with infinite bounds where there are none.

    ``slack`` lists the slack variables; the last rows of ``A`` are theirs, in that order.
    """

    P: sp.csc_array
    q: Array
    A: sp.csc_array
    b: Array
    lower: Array
    upper: Array
    slack: Array


class BoxForm:
    """The structure of the restated program, and the tables that translate to and from it.

    Variables are ordered: bounded ones, slacks (together the ``boxes``), then free ones. Rows are
    ordered: equalities, then one row ``Ax - slack = 0`` per slack.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, bound = pattern, first_bound_entries(pattern)
        present = present_entries(pattern)
        kept, mirror = _general_rows(pattern, present, pattern.a_row[bound])
        self._order_variables(pattern.a_column[bound], len(kept))
        a_source = self._order_entries(present, kept)

        off_diagonal = np.flatnonzero(pattern.p_row != pattern.p_column)
        self.coupling = tuple(
            self.primal_index[i[off_diagonal]] for i in (pattern.p_row, pattern.p_column)
        )
        n, m, boxes = self.variables, self.rows, self.boxes
        self._data_ends = np.cumsum([len(a_source), m, boxes, boxes, n, n, len(off_diagonal)])
        self._point_ends = np.cumsum([n, m, boxes, boxes, boxes, boxes])
        self.point_size = int(self._point_ends[-1])
        slot = self.data(np.arange(self._data_ends[-1], dtype=np.int32))
        target, scale = self._place_rows(slot, bound, kept, mirror)
        self._picks = (
            indices(np.append(self.primal_index, self.dual_index)),
            np.append(np.ones(pattern.variables), np.abs(scale)),
        )
        self.dual_scale = self._picks[1][pattern.variables :]

        count, given = len(pattern.a_row), pattern.b_row
        self.constants = np.zeros(self._data_ends[-1])
        constants = self.data(self.constants)
        constants.a[:], constants.lower[:], constants.upper[:] = self.a_sample, -FAR, FAR
        self.constants[target] = 0.0
        self.constants[target[given]] = scale[given] * pattern.sample[count:]
        of_a, of_b = np.flatnonzero(self.a_varies), np.flatnonzero(pattern.varies[count:])
        p_target = slot.p[self.primal_index[pattern.p_row]]
        p_target[off_diagonal] = slot.coupling
        self.gathers = (
            _in_order(p_target),
            _in_order(slot.q[self.primal_index]),
            Gather(
                np.concatenate([slot.a[of_a], target[given[of_b]]]),
                narrow(np.concatenate([a_source[of_a], count + of_b])),
                np.concatenate([-np.ones(len(of_a)), scale[given[of_b]]]),
            ),
        )

    def _order_variables(self, limited: Array, slacks: int) -> None:
        pattern = self.pattern
        free = _by_stage(_others(limited, pattern.variables), pattern.stage)
        bounded = _by_stage(_others(free, pattern.variables), pattern.stage)
        self.boxes, self.rows = len(bounded) + slacks, pattern.cones.zero + slacks
        self.variables = self.boxes + len(free)
        self.slack = np.arange(len(bounded), self.boxes)
        self.primal_index = np.empty(pattern.variables, dtype=np.int32)
        self.primal_index[bounded] = np.arange(len(bounded))
        self.primal_index[free] = np.arange(self.boxes, self.variables)

    def _order_entries(self, present: Array, kept: Array) -> Array:
        """Lay out ``A`` by columns. Returns each entry's place in the pattern; -1 for a slack's."""
        pattern, equalities = self.pattern, self.pattern.cones.zero
        new_row = np.full(pattern.rows, -1, dtype=np.int32)
        new_row[np.concatenate([np.arange(equalities), kept])] = np.arange(self.rows)
        entry = np.flatnonzero(present & (new_row[pattern.a_row] >= 0))
        a_row = np.concatenate([new_row[pattern.a_row[entry]], np.arange(equalities, self.rows)])
        a_column = np.concatenate([self.primal_index[pattern.a_column[entry]], self.slack])
        order = np.argsort(a_column * self.rows + a_row, kind="stable")
        self.a_row, self.a_column = narrow(a_row[order]), narrow(a_column[order])
        self.a_start = np.append(0, np.bincount(a_column, minlength=self.variables).cumsum())
        a_source = np.concatenate([entry, np.full(len(kept), -1)])[order]
        self.a_varies = (a_source >= 0) & pattern.varies[a_source]
        self.a_sample = np.where(a_source >= 0, -pattern.sample[a_source], -1.0)
        return a_source

    def _place_rows(
        self, slot: Data, bound: Array, kept: Array, mirror: Array
    ) -> tuple[Array, Array]:
        """Each row of the cone program gives one right-hand side or bound, and has one multiplier.

        Returns where in the data that side or bound lies, and the factor that it is scaled by.
        """
        pattern, equalities, paired = self.pattern, self.pattern.cones.zero, mirror >= 0
        place = self.point(np.arange(self.point_size, dtype=np.int32))
        target, scale = np.empty(pattern.rows, dtype=np.int32), np.ones(pattern.rows)
        self.dual_index = np.empty(pattern.rows, dtype=np.int32)
        target[:equalities] = slot.b[:equalities]
        self.dual_index[:equalities] = place.y[:equalities]
        scale[pattern.a_row[bound]], scale[mirror[paired]] = -1 / pattern.sample[bound], -1.0
        for rows, box in (
            (pattern.a_row[bound], self.primal_index[pattern.a_column[bound]]),
            (kept, self.slack),
            (mirror[paired], self.slack[paired]),
        ):
            is_upper = scale[rows] > 0
            target[rows] = np.where(is_upper, slot.upper[box], slot.lower[box])
            self.dual_index[rows] = np.where(is_upper, place.zu[box], place.zl[box])
        return target, scale

    def data(self, flat: Any) -> Data:
        """Views of the parts of a flat data vector."""
        return Data(*_parts(flat, self._data_ends))

    def point(self, flat: Any) -> Point:
        """Views of the parts of a flat point."""
        return Point(*_parts(flat, self._point_ends))

    def as_cone(self, points: Array) -> tuple[Array, Array]:
        """The cone program's primal and dual solutions, from rows of flat points."""
        solution, count = np.empty((len(self._picks[0]), len(points))), len(self.primal_index)
        pick(*self._picks, np.ascontiguousarray(points.T), solution)
        return solution[:count].T, solution[count:].T

    def program(self, vectors: Sequence[Array], scenario: int) -> BoxProgram:
        """One scenario's instance, from the cone program's ``[entries, scenarios]`` vectors."""
        flat = self.constants.copy()
        for gather, vector in zip(self.gathers, vectors, strict=True):
            flat[gather.target] = gather.scale * vector[gather.source, scenario]
        data, n = self.data(flat), self.variables
        P = sp.csc_array((data.p, np.arange(n), np.arange(n + 1)), shape=(n, n))
        if len(data.coupling):
            P = P + sp.csc_array((data.coupling, self.coupling), shape=(n, n))
        A = sp.csc_array((data.a, self.a_row, self.a_start), shape=(self.rows, n))
        lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
        lower[: self.boxes] = np.where(data.lower > -FAR, data.lower, -np.inf)
        upper[: self.boxes] = np.where(data.upper < FAR, data.upper, np.inf)
        return BoxProgram(P, data.q, A, data.b, lower, upper, self.slack)

    def scatter(self, gradient: Data, vectors: list[Array], scenario: int) -> None:
        """Write one scenario's gradient into gradients of the cone program's vectors."""
        flat = np.concatenate(gradient)
        for gather, vector in zip(self.gathers, vectors, strict=True):
            vector[gather.source, scenario] = gather.scale * flat[gather.target]


def _general_rows(pattern: Pattern, present: Array, bounds: Array) -> tuple[Array, Array]:
    """The inequalities that get a slack, and the mirror image of each or -1."""
    general = _others(bounds, pattern.rows)[pattern.cones.zero :]
    stage = np.zeros(pattern.rows, dtype=np.int64)
    np.maximum.at(stage, pattern.a_row, pattern.stage[pattern.a_column] * present)
    return mirrored_rows(pattern, _by_stage(general, stage))


def _parts(flat: Any, ends: Array) -> list[Any]:
    return [flat[first:end] for first, end in pairwise([0, *ends.tolist()])]


def _in_order(target: Array) -> Gather:
    return Gather(target, np.arange(len(target), dtype=np.int32), np.ones(len(target)))


def _others(taken: Array, count: int) -> Array:
    """The numbers below ``count`` that are not ``taken``."""
    return np.flatnonzero(np.bincount(taken, minlength=count) == 0)


def _by_stage(items: Array, stage: Array) -> Array:
    """Sorted by time step, so that a pass over them stays in one period's memory at a time."""
    return items[np.argsort(stage[items], kind="stable")]
