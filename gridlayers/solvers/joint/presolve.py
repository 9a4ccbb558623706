"""From a :class:`JointProgram` to its :class:`StandardForm`, and from that one's solution back.

1. A linking variable that cannot change is replaced by its value. So is an *ample* one, which costs
   nothing and only loosens rows: it is taken at its upper bound, and later cut back to its use.
2. An inequality limits a *form*: one variable, or a sum that gets a variable of its own. The first
   limit on either side of a form becomes a bound, if it moves with at most one linking variable.
   Every other inequality gets a slack.
3. Each variable is measured from one of its bounds. Those with no room go.
4. Those with no bound are eliminated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.joint.elimination import Elimination
from gridlayers.solvers.joint.program import JointProgram, StandardForm, row_extremes

# A variable measured from a bound this far away would lose its digits, so it goes without it.
_REMOTE = 1e7
# A range this narrow is a point.
_NO_ROOM = 1e-11
# The first iterate has each linking variable this many of its sizes above its lower bound.
_START = 3.0
# Its other variables are in the middle of their range. In a wide one they are as far inside as a
# typical period's largest right-hand side, and at least this far.
_LEAST_REACH = 10.0


# From changes in a standard form's q, cost, b and width, those in v, c, y and the z of v's bounds.
Respond = Callable[[Array, Array, Array, Array], tuple[Array, ...]]


class _Bounds(NamedTuple):
    """One side's bounds, ``constant + slope * c[owner]``, and the rows that they stand for.

    ``row`` is -1 where there is no bound. ``coefficient`` is the variable's entry in that row.
    """

    row: Array
    coefficient: Array
    constant: Array
    slope: Array
    owner: Array

    def without(self, mask: Array) -> "_Bounds":
        return self._replace(row=np.where(mask, -1, self.row), slope=self.slope * ~mask)


class Presolve:
    """Restates a program.

    Args:
        everywhere: The greatest of an array over the processes that share the program.

    Attributes:
        form: The standard form.
        ample, moving: Masks of those linking variables, and of the ones that the form keeps.
    """

    def __init__(self, program: JointProgram, everywhere: Callable[[Array], Array]) -> None:
        self._program, self._everywhere = program, everywhere
        B, b_all = self._fix_linking_variables()
        lower, upper = program.lower[self.moving], program.upper[self.moving]
        step = np.minimum(_START * program.size[self.moving], (upper - lower) / 2)
        start = np.where(np.isfinite(lower), lower + step, np.minimum(upper - step, 0.0))
        E, F, e, period = self._equalities(B, b_all, lower)
        count, added = E.shape[1], E.shape[1] - len(program.q)
        self._E, self._q, self._P = E, np.pad(program.q, (0, added)), np.pad(program.P, (0, added))

        low, high = self._low, self._high
        below, above = low.row != -1, high.row >= 0
        from_above = above & (~below | (np.abs(high.constant) < np.abs(low.constant) / _REMOTE))
        self._sign = sign = np.where(from_above, -1.0, 1.0)
        self._base = base = np.where(from_above, high.constant, low.constant * below)
        owner = np.maximum(low.owner * (low.slope != 0), high.owner * (high.slope != 0))
        self._shift = _by_owner(np.where(from_above, high.slope, low.slope), owner, len(start))
        width, slope, boxed = high.constant - low.constant, high.slope - low.slope, below & above
        self._pinned = pinned = boxed & (np.abs(width) <= _NO_ROOM) & (slope <= _NO_ROOM)

        # The columns are the variables, the linking ones, and a one.
        columns = E @ sp.diags_array(sign * ~pinned), F + E @ self._shift, (E @ base - e)[:, None]
        matrix = sp.hstack([sp.csr_array(part) for part in columns], format="csr")
        matrix.eliminate_zeros()
        free = np.pad(~below & ~above & (self._P == 0), (0, len(start) + 1))
        self._first_scale = _normalise(matrix, np.append(~free[:-1], False))
        fixed = float(program.cost[~self.moving] @ np.nan_to_num(self._c[~self.moving], posinf=0))
        cost = np.concatenate(
            [
                sign * (self._q + self._P * base),
                program.cost[self.moving] + self._q @ self._shift,
                [fixed + (self._q + self._P * base / 2) @ base],
            ]
        )
        self._elimination = left = Elimination(matrix, cost, free)
        self._second_scale = _normalise(left.matrix, np.arange(len(free)) < len(free) - 1)

        kind = np.select([boxed & (slope != 0), boxed, below | above], [0, 1, 2], 3)
        kind[pinned | left.unused[:count]] = 4
        ends = np.cumsum(np.bincount(kind, minlength=4))
        self._signed = int(ends[2])
        self._kept = kept = np.argsort(kind, kind="stable")[: ends[3]]
        A, B, b = left.matrix[:, kept], left.matrix[:, count:-1], -left.matrix[:, [-1]].toarray()
        self._rows = (np.diff(A.indptr) + np.diff(B.indptr) > 0) | (np.abs(b[:, 0]) > _NO_ROOM)
        origin, slack = -sign * (base + self._shift @ start), low.row == -2
        origin[slack] = (e - F @ start) @ E[:, slack]
        largest, rows = np.zeros(program.scenarios * program.periods), program.A[program.equality]
        when = row_extremes(rows, program.period[rows.indices])[1]
        np.maximum.at(largest, when, np.abs(b_all[program.equality]))
        self.form = StandardForm(
            q=left.cost[kept],
            P=self._P[kept],
            A=A[self._rows],
            B=B[self._rows],
            b=b[self._rows, 0],
            cost=left.cost[count:-1],
            constant=float(left.cost[-1]),
            lower=lower,
            upper=upper,
            signed=int(ends[2]),
            width=width[kept[: ends[1]]],
            slope=slope[kept[: ends[0]]],
            owner=owner[kept[: ends[0]]],
            period=period[kept],
            scenarios=program.scenarios,
            periods=program.periods,
            origin=origin[kept],
            reach=float(everywhere(np.median(largest).clip(_LEAST_REACH))),
            start=start,
        )
        del left.matrix, left.cost

    def _fix_linking_variables(self) -> tuple[sp.csr_array, Array]:
        """``B`` and ``b`` without those that are fixed or ample; ``b`` may then be infinite."""
        program, B = self._program, self._program.B
        in_equality = np.repeat(program.equality, np.diff(B.indptr))
        tightens = np.bincount(B.indices, in_equality | (B.data > 0), len(program.cost))
        self.ample = self._everywhere(tightens + np.abs(program.cost)) == 0
        self.moving = (program.lower < program.upper) & ~self.ample
        self._c = np.where(self.moving, 0.0, program.upper)
        return B[:, self.moving], program.b - B @ self._c

    def _equalities(
        self, B: sp.csr_array, b: Array, lowest: Array
    ) -> tuple[sp.csr_array, sp.csr_array, Array, Array]:
        """Find the bounds. Return ``E u + F c = e`` in ``u = [x, sums, slacks]``, and periods."""
        program, A, count = self._program, self._program.A, len(self._program.q)
        terms, links = np.diff(A.indptr), np.diff(B.indptr)
        needed = np.isfinite(b) & ((terms + links > 0) | (b < -_NO_ROOM) | program.equality)
        simple = np.flatnonzero(needed & ~program.equality & (terms > 0) & (links <= 1))
        form, coefficient, examples = _forms(A, simple, terms[simple] == 1)
        forms = count + len(examples)
        low, high = (
            _first_bounds(B, b, forms, simple[side], form[side], coefficient[side])
            for side in (coefficient < 0, coefficient > 0)
        )
        alone = (low.row < 0) | (low.constant < -_REMOTE)
        remote = alone & ((high.row < 0) | (high.constant > _REMOTE))
        for side in (low, high):
            needed[side.row[remote & (side.row >= 0)]] = False
        # A curved variable measured from a bound that moves would make P more than a diagonal.
        curved = np.pad(program.P > 0, (0, len(examples)))
        low = low.without(remote | (curved & (low.slope != 0)))
        slope, owner = high.slope - low.slope, np.where(high.slope != 0, high.owner, low.owner)
        room = high.constant - low.constant
        room[slope > 0] += slope[slope > 0] * lowest[owner[slope > 0]]
        clash = (slope < 0) | (room < -_NO_ROOM) | ((low.slope != 0) & (low.owner != owner))
        alone = (low.row < 0) | (low.constant < -_REMOTE)
        high = high.without(
            remote | (clash & (low.row >= 0)) | (curved & alone & (high.slope != 0))
        )

        for side in (low, high):
            needed[side.row[side.row >= 0]] = False
        self._general = general = np.flatnonzero(needed)
        slacks = np.flatnonzero(~program.equality[general])
        # A slack's bound stands for no row, since its multiplier is that of its own row.
        self._low = _Bounds(*(np.pad(part, (0, len(slacks))) for part in low))
        self._low.row[forms:] = -2
        self._high = _Bounds(*(np.pad(part, (0, len(slacks))) for part in high))
        self._high.row[forms:] = -1
        sums = sp.diags_array(np.sign(A[examples] @ _key(count).real)) @ A[examples]
        unit = sp.eye_array(len(general), format="csc")[:, slacks]
        E = sp.block_array(
            [[A[general], None, unit], [sums, -sp.eye_array(len(examples)), None]], format="csr"
        )
        F = sp.vstack([B[general], sp.csr_array((len(examples), B.shape[1]))], format="csr")
        rows = A[np.append(examples, general[slacks])]
        period = row_extremes(rows, program.period[rows.indices])[1]
        # Rows on linking variables alone are spread out, since the largest period sets the work.
        period[period < 0] = np.arange((period < 0).sum()) % (program.scenarios * program.periods)
        return E, F, np.pad(b[general], (0, len(examples))), np.append(program.period, period)

    def primal(self, v: Array, c: Array, ray: bool = False) -> tuple[Array, Array]:
        """The program's ``x`` and ``c`` at a point of the standard form, or along a ``ray``."""
        program, count = self._program, len(self._q)
        u = np.concatenate([np.zeros(count), c, [not ray]])
        u[self._kept] = v
        u = self._sign * self._elimination.primal(u)[:count] + self._shift @ c
        x = (u if ray else u + self._base)[: len(program.q)]
        linking = np.zeros(len(program.cost)) if ray else self._c.copy()
        linking[self.moving] = c
        if self.ample.any():
            least = np.zeros(len(linking)) if ray else program.lower
            linking[self.ample] = np.where(np.isfinite(least), least, 0.0)[self.ample]
            excess = program.A @ x + program.B @ linking - (0.0 if ray else program.b)
            entries, extra = sp.coo_array(program.B[:, self.ample]), np.zeros(self.ample.sum())
            np.maximum.at(extra, entries.col, excess[entries.row] / -entries.data)
            linking[self.ample] += self._everywhere(extra)
        return x, linking if ray else linking.clip(program.lower, program.upper)

    def _multipliers(
        self, y: Array, gradient: Array | float, prices: Array | None
    ) -> tuple[Array, Array]:
        """Those of the rows that are no bounds, among zeros, and the reduced costs of ``u``."""
        left, found = np.zeros(len(self._rows)), np.zeros(len(self._program.b))
        left[self._rows] = y
        y = self._first_scale * self._elimination.dual(self._second_scale * left, prices)
        found[self._general] = -y[: len(self._general)]
        reduced = -(y @ self._E)
        reduced[: len(self._program.q)] += gradient
        return found, reduced

    def dual(self, y: Array, x: Array | None) -> Array:
        """Multipliers of all the program's rows, with ``P x + q + A'y = 0``; a ray without ``x``.

        Those of the bounds are the least that balance each variable's reduced cost. The equation
        fails only where that would need a bound which the variable lacks.
        """
        program = self._program
        if x is None:
            found, reduced = self._multipliers(y, 0.0, np.zeros(len(self._first_scale)))
        else:
            found, reduced = self._multipliers(y, program.q + program.P * x, None)
        self._put_bounds(found, reduced.clip(0), (-reduced).clip(0))
        return np.where(program.equality, found, found.clip(0))

    def _put_bounds(self, found: Array, *multipliers: Array) -> None:
        """Put those of the lower and the upper bounds of ``u`` in their rows."""
        for side, values in zip((self._low, self._high), multipliers, strict=True):
            at = side.row >= 0
            found[side.row[at]] = values[at] / np.abs(side.coefficient[at])

    def central(self, y: Array, z: Array, x: Array) -> tuple[Array, Array]:
        """The program's multipliers at an interior point, whose bounds on ``v`` have ``z``.

        Returns:
            Those, and a mask of the ``u`` whose reduced cost presses them against an upper bound.
        """
        found, reduced = self._multipliers(y, self._program.q + self._program.P * x, None)
        return self._with_bounds(found, reduced, z, reduced < 0), reduced < 0

    def _with_bounds(self, found: Array, reduced: Array, z: Array, at_top: Array) -> Array:
        """A variable that has no room takes its whole reduced cost on one bound."""
        both = np.stack([reduced * ~at_top, -reduced * at_top])
        signed, boxed = self._kept[: self._signed], self._kept[: len(z) - self._signed]
        both[:, signed] = 0.0
        both[1 * (self._sign[signed] < 0), signed] = z[: self._signed]
        both[1 * (self._sign[boxed] > 0), boxed] = z[self._signed :]
        self._put_bounds(found, *both)
        return found

    def response(
        self, q: Array, cost: Array, b: Array, at_top: Array, respond: Respond
    ) -> tuple[Array, Array, Array]:
        """How an interior point's ``x``, ``c`` and ``y`` move if the program's vectors do so.

        Args:
            at_top: From :meth:`central`.
            respond: The same question for the standard form.
        """
        count, kept, sign = len(self._sign), self._kept, self._sign
        low, high = (np.append(b, [0, 0])[s.row] for s in (self._low, self._high))
        low, high = (
            np.divide(moved, side.coefficient, out=np.zeros(count), where=side.row >= 0)
            for moved, side in ((low, self._low), (high, self._high))
        )
        base = np.where(np.where(self._pinned, at_top, sign < 0), high, low)
        offset, of_u = self._E @ base, np.pad(q, (0, count - len(q)))
        offset[: len(self._general)] -= b[self._general]
        parts = sign * (of_u + self._P * base), cost[self.moving] + of_u @ self._shift, [0.0]
        offset, costs, prices = self._elimination.forward(
            self._first_scale * offset, np.concatenate(parts)
        )
        rhs = -(self._second_scale * offset[self._elimination.rows])[self._rows]
        v, c, y, z = respond(costs[kept], costs[count:-1], rhs, (high - low)[kept])

        u = np.concatenate([np.zeros(count), c, [0.0]])
        u[kept] = v
        x = (sign * self._elimination.primal(u, offset)[:count] + self._shift @ c + base)[: len(q)]
        found, reduced = self._multipliers(y, q + self._program.P * x, prices)
        linking = np.zeros(len(cost))
        linking[self.moving] = c
        return x, linking, self._with_bounds(found, reduced, z, at_top)


def _normalise(matrix: sp.csr_array, counted: Array) -> Array:
    """Scale each row in place, to unit length in the ``counted`` columns; return the factors."""
    lengths = np.sqrt(matrix.power(2) @ counted.astype(np.float64))
    factors = 1 / np.where(lengths > 0, lengths, 1.0)
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return factors


def _key(count: int) -> Array:
    """Random weights. Rows with the same weighted sum are almost surely the same row."""
    return np.random.default_rng(0).uniform(1, 2, 2 * count).view(np.complex128)


def _forms(A: sp.csr_array, rows: Array, single: Array) -> tuple[Array, Array, Array]:
    """The form that each row limits and its factor there, and a row for each form that is a sum."""
    first = A.indptr[rows]
    form, coefficient = A.indices[first].astype(np.int64), A.data[first]
    signature = A[rows[~single]] @ _key(A.shape[1])
    coefficient[~single] = np.sign(signature.real)
    _, example, number = np.unique(
        signature * coefficient[~single], return_index=True, return_inverse=True
    )
    order = np.argsort(example)  # In the order of the rows, which keeps a pass over them in cache.
    form[~single] = A.shape[1] + np.argsort(order)[number]
    return form, coefficient, rows[~single][example[order]]


def _first_bounds(
    B: sp.csr_array, b: Array, count: int, rows: Array, form: Array, coefficient: Array
) -> _Bounds:
    """Of rows that all limit forms from one side, each form's first."""
    first = np.full(count, len(rows))
    np.minimum.at(first, form, np.arange(len(rows)))
    row, factor = np.append(rows, -1)[first], np.append(coefficient, 1.0)[first]
    linked = (row >= 0) & (np.append(np.diff(B.indptr), 0)[row] == 1)
    slope, owner = np.zeros(count), np.zeros(count, dtype=np.int64)
    entry = B.indptr[row[linked]]
    slope[linked], owner[linked] = -B.data[entry] / factor[linked], B.indices[entry]
    return _Bounds(row, factor, np.append(b, 0.0)[row] / factor, slope, owner)


def _by_owner(values: Array, owner: Array, count: int) -> sp.csr_array:
    at = np.flatnonzero(values)
    return sp.csr_array((values[at], (at, owner[at])), shape=(len(values), count))
