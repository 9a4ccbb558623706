"""Presolve: a quadratic cone program restated with equalities and bounds only.

    min x'Px/2 + q'x   subject to   Ax = b,   lower <= x[:boxes] <= upper

An inequality on one variable becomes a bound. Every other inequality gets a slack variable, which
it shares with its mirror image if it has one. Multipliers satisfy ``Px + q + A'y - zl + zu = 0``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.loops import indices, pick
from gridlayers.solvers.rows import first_bound_entries, mirrored_rows, present_entries

# Stands for a missing bound. It is finite so that it needs no special case in the kernel.
FAR = 1e30


class Gather(NamedTuple):
    """``data[target] = scale * vector[source]``, for one of a cone program's three vectors."""

    target: Array
    source: Array
    scale: Array


class Point(NamedTuple):
    """A primal-dual point; ``sl`` and ``su`` are the distances to the bounds."""

    x: Array
    y: Array
    zl: Array
    zu: Array
    sl: Array
    su: Array


class Data(NamedTuple):
    """The numbers of one instance. ``p`` is the diagonal of ``P``, and ``coupling`` the rest."""

    a: Array
    b: Array
    lower: Array
    upper: Array
    q: Array
    p: Array
    coupling: Array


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
        self.pattern = pattern
        count, equalities = len(pattern.a_row), pattern.cones.zero
        entry = np.flatnonzero(present_entries(pattern))
        row, column, value = pattern.a_row[entry], pattern.a_column[entry], -pattern.sample[entry]

        bound = np.searchsorted(entry, first_bound_entries(pattern))
        general = _others(row[bound], pattern.rows)[equalities:]
        row_stage = np.zeros(pattern.rows, dtype=np.int64)
        np.maximum.at(row_stage, row, pattern.stage[column])
        kept, mirror = mirrored_rows(pattern, _by_stage(general, row_stage))

        free = _by_stage(_others(column[bound], pattern.variables), pattern.stage)
        bounded = _by_stage(_others(free, pattern.variables), pattern.stage)
        self.boxes, self.rows = len(bounded) + len(kept), equalities + len(kept)
        self.variables = self.boxes + len(free)
        self.slack = np.arange(len(bounded), self.boxes)
        self.primal_index = np.empty(pattern.variables, dtype=np.int64)
        self.primal_index[bounded] = np.arange(len(bounded))
        self.primal_index[free] = np.arange(self.boxes, self.variables)

        new_row = np.full(pattern.rows, -1)
        new_row[np.concatenate([np.arange(equalities), kept])] = np.arange(self.rows)
        stays = new_row[row] >= 0
        a_row = np.concatenate([new_row[row[stays]], np.arange(equalities, self.rows)])
        a_column = np.concatenate([self.primal_index[column[stays]], self.slack])
        order = np.argsort(a_column * self.rows + a_row, kind="stable")
        self.a_row, self.a_column = a_row[order], a_column[order]
        self.a_start = np.searchsorted(self.a_column, np.arange(self.variables + 1))
        a_source = np.concatenate([entry[stays], np.full(len(kept), -1)])[order]
        self.a_varies = (a_source >= 0) & pattern.varies[a_source]
        self.a_sample = np.where(a_source >= 0, -pattern.sample[a_source], -1.0)

        off_diagonal = np.flatnonzero(pattern.p_row != pattern.p_column)
        self.coupling = tuple(
            self.primal_index[i[off_diagonal]] for i in (pattern.p_row, pattern.p_column)
        )
        n, m, boxes = self.variables, self.rows, self.boxes
        self._data_ends = np.cumsum([len(order), m, boxes, boxes, n, n, len(off_diagonal)])
        self._point_ends = np.cumsum([n, m, boxes, boxes, boxes, boxes])
        self.point_size = int(self._point_ends[-1])
        slot, place = (
            self.data(np.arange(self._data_ends[-1])),
            self.point(np.arange(self.point_size)),
        )

        # Each row of the cone program gives one right-hand side or bound, and has one multiplier.
        target, scale = np.empty(pattern.rows, dtype=np.int64), np.ones(pattern.rows)
        self.dual_index = np.empty(pattern.rows, dtype=np.int64)
        target[:equalities], self.dual_index[:equalities] = (
            slot.b[:equalities],
            place.y[:equalities],
        )
        paired = mirror >= 0
        limit = np.concatenate([row[bound], kept, mirror[paired]])
        box = np.concatenate([self.primal_index[column[bound]], self.slack, self.slack[paired]])
        scale[limit] = 1 / np.concatenate(
            [value[bound], np.ones(len(kept)), -np.ones(paired.sum())]
        )
        is_upper = scale[limit] > 0
        target[limit] = np.where(is_upper, slot.upper[box], slot.lower[box])
        self.dual_index[limit] = np.where(is_upper, place.zu[box], place.zl[box])
        self.dual_scale = np.abs(scale)
        self._picks = (
            indices(np.append(self.primal_index, self.dual_index)),
            np.append(np.ones(pattern.variables), self.dual_scale),
        )

        self.constants = np.zeros(self._data_ends[-1])
        self.constants[slot.lower], self.constants[slot.upper] = -FAR, FAR
        self.constants[target] = 0.0
        self.constants[slot.a] = -1.0
        real = a_source >= 0
        everything = Gather(
            np.concatenate([slot.a[real], target[pattern.b_row]]),
            np.concatenate([a_source[real], count + np.arange(len(pattern.b_row))]),
            np.concatenate([-np.ones(real.sum()), scale[pattern.b_row]]),
        )
        self.constants[everything.target] = everything.scale * pattern.sample[everything.source]
        p_target = slot.p[self.primal_index[pattern.p_row]]
        p_target[off_diagonal] = slot.coupling
        self.gathers = (
            Gather(p_target, np.arange(len(p_target)), np.ones(len(p_target))),
            Gather(
                slot.q[self.primal_index], np.arange(pattern.variables), np.ones(pattern.variables)
            ),
            Gather(*(part[pattern.varies[everything.source]] for part in everything)),
        )

    def data(self, flat: Array) -> Data:
        """Views of the parts of a flat data vector."""
        return Data(*np.split(flat, self._data_ends[:-1]))

    def point(self, flat: Array) -> Point:
        """Views of the parts of a flat point."""
        return Point(*np.split(flat, self._point_ends[:-1]))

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


def _others(taken: Array, count: int) -> Array:
    """The numbers below ``count`` that are not ``taken``."""
    return np.flatnonzero(np.bincount(taken, minlength=count) == 0)


def _by_stage(items: Array, stage: Array) -> Array:
    """Sorted by time step, so that a pass over them stays in one period's memory at a time."""
    return items[np.argsort(stage[items], kind="stable")]
