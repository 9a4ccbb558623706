"""A sparse LDL' factorisation with 2 by 2 blocks and a fixed pivot order.

Block ``k`` of the storage is ``factor[4k : 4k + 4]``, by rows. Column ``j`` holds the inverse of
its pivot ``D``, then the blocks of ``L D``; keeping them unscaled saves a pass over each column.
A row and a free variable are one 2 by 2 pivot. Any other pair is two pivots in turn, with the
multiplier between them in the upper right corner of the first block.

A lossless store joins its periods' rows so strongly that subtracting updates from their diagonal
would cancel all that the rest of the grid adds, which is what sets the price of its energy. So the
matrix has a last row, the *ground*, equal to minus the sum of these *chain* rows. Elimination keeps
that identity, and a chain row's pivot is taken from it, as a sum without cancellation. This is the
device of Grassmann, Taksar and Heyman for Markov chains.
"""

from gridlayers.solvers.kernel.blocks import TILE, subtract_block, subtract_products, tile_product
from gridlayers.solvers.kernel.lanes import (
    Vector,
    compiled,
    full,
    inlined,
    maximum,
    short_range,
    width,
)
from gridlayers.solvers.kernel.layout import CHAIN, PAIRED, ROW, Structure, Work
from gridlayers.solvers.kernel.settings import PAIRED_NOISE, PIVOT_NOISE


@inlined
def _scaled(s: Structure, w: Work, r: int) -> tuple[Vector, Vector, Vector, Vector]:
    """The block of ``L`` at entry ``r`` of a row."""
    L, pivot, at = w.factor, 4 * s.column_start[s.row_column[r]], 4 * s.row_position[r]
    i0, i1, i2 = L[pivot], L[pivot + 2], L[pivot + 3]
    b00, b01, b10, b11 = L[at], L[at + 1], L[at + 2], L[at + 3]
    return b00 * i0 + b01 * i1, b00 * i1 + b01 * i2, b10 * i0 + b11 * i1, b10 * i1 + b11 * i2


@inlined
def _update_by_tiles(s: Structure, w: Work, r: int, here: int, end: int) -> None:
    """With a single lane: a whole run's update, as a dense matrix product."""
    L, scratch, count = w.factor, w.scratch, s.row_run[r]
    for i in short_range(0, count):
        at = 4 * (TILE + i)
        scratch[at], scratch[at + 1], scratch[at + 2], scratch[at + 3] = _scaled(s, w, r + i)
    for first in range(here, end, TILE):
        tile_product(L, s.row_position, r, count, first - here, scratch)
        for k in range(first, min(end, first + TILE)):
            subtract_block(L, w.position[s.block_row[k]], scratch, 4 * (k - first))


@inlined
def _update(s: Structure, w: Work, j: int) -> None:
    """Subtract the earlier columns' products from column ``j``, several at a time in a run."""
    L, position, at = w.factor, w.position, s.row_position
    for k in short_range(s.column_start[j], s.column_start[j + 1]):
        position[s.block_row[k]] = 4 * k
    r = s.row_start[j] + 0  # As a 64-bit integer.
    while r < s.row_start[j + 1]:
        here, end = at[r], s.column_start[s.row_column[r] + 1]
        if width(L) == 1 and s.row_run[r] > 1 and 2 * (end - here) > TILE:
            _update_by_tiles(s, w, r, here, end)
            r += s.row_run[r]
        elif width(L) > 1 and s.row_run[r] >= 4:
            four = (
                _scaled(s, w, r),
                _scaled(s, w, r + 1),
                _scaled(s, w, r + 2),
                _scaled(s, w, r + 3),
            )
            b, c, d = at[r + 1] - here, at[r + 2] - here, at[r + 3] - here
            for k in short_range(here, end):
                sources = 4 * k, 4 * (k + b), 4 * (k + c), 4 * (k + d)
                subtract_products(L, position[s.block_row[k]], sources, four)
            r += 4
        else:
            one = (_scaled(s, w, r),)
            for k in short_range(here, end):
                subtract_products(L, position[s.block_row[k]], (4 * k,), one)
            r += 1


@inlined
def _floor(s: Structure, w: Work, slot: int, row_shift: Vector) -> Vector:
    """A pivot's regularisation, which is also the least it can truly be. Call before updating."""
    kind, j, side = s.kind[slot], slot >> 1, slot & 1
    at = 4 * s.column_start[j + 1] - 4 + side if kind == CHAIN else 4 * s.column_start[j] + 3 * side
    noise = (PAIRED_NOISE if kind == PAIRED else PIVOT_NOISE) * abs(w.factor[at])
    return noise + (row_shift * w.shift[slot] if kind <= ROW else w.shift[slot])


@compiled
def _chain_pivot(s: Structure, w: Work, slot: int, floor: Vector, within: Vector) -> Vector:
    """A chain row's pivot: minus its entries in chain rows, ``within`` its block and below."""
    L, j, side = w.factor, slot >> 1, slot & 1
    last, total = s.column_start[j + 1] - 1, within
    for k in short_range(s.column_start[j] + 1, last):
        i = 2 * s.block_row[k]
        if s.kind[i] == CHAIN:
            total += L[4 * k + side]
        if s.kind[i + 1] == CHAIN:
            total += L[4 * k + 2 + side]
    ground = maximum(L[4 * last + side], -total) + floor
    L[4 * last + side] = ground
    return -maximum(total + ground, floor)


@inlined
def _pivot(s: Structure, w: Work, slot: int, floor: Vector, within: Vector) -> Vector:
    """The updated diagonal entry, regularised and with the sign that it must have."""
    if s.kind[slot] == CHAIN:
        return _chain_pivot(s, w, slot, floor, within)
    diagonal = w.factor[4 * s.column_start[slot >> 1] + 3 * (slot & 1)]
    # A wrong sign is rounding error, whose size is a safer pivot than zero.
    return abs(diagonal) + floor if s.kind[slot] > 0 else -abs(diagonal) - floor


@compiled
def factorise(s: Structure, w: Work, row_shift: Vector) -> None:
    """Regularise and factorise the assembled matrix in place, left-looking."""
    L, zero = w.factor, full(w.a, 0.0)
    for j in range(s.blocks):
        head, first, second = 4 * s.column_start[j], 2 * j, 2 * j + 1
        floor0, floor2 = _floor(s, w, first, row_shift), _floor(s, w, second, row_shift)
        _update(s, w, j)
        d1 = L[head + 2]
        d0 = _pivot(s, w, first, floor0, d1 if s.kind[second] == CHAIN else zero)
        if s.kind[first] * s.kind[second] < 0:
            d2 = _pivot(s, w, second, floor2, zero)
            scale = 1.0 / (d0 * d2 - d1 * d1)
            L[head], L[head + 1], L[head + 2], L[head + 3] = (
                d2 * scale,
                zero,
                -d1 * scale,
                d0 * scale,
            )
        else:
            inverse = 1.0 / d0
            multiplier = d1 * inverse
            for k in short_range(2 * s.column_start[j] + 1, 2 * s.column_start[j + 1]):
                L[2 * k + 1] -= multiplier * L[2 * k]
            last = 1.0 / _pivot(s, w, second, floor2, zero)
            L[head], L[head + 1], L[head + 2], L[head + 3] = inverse, multiplier, zero, last


@compiled
def substitute(s: Structure, w: Work, v: Vector) -> None:
    """Overwrite the blocks' part of ``v`` with the solution of the factorised system."""
    L = w.factor
    for j in range(s.blocks):
        head, v0 = 4 * s.column_start[j], v[2 * j]
        v1 = v[2 * j + 1] - L[head + 1] * v0
        v[2 * j + 1] = v1
        v0, v1 = L[head] * v0 + L[head + 2] * v1, L[head + 2] * v0 + L[head + 3] * v1
        for k in short_range(s.column_start[j] + 1, s.column_start[j + 1]):
            i = 2 * s.block_row[k]
            v[i] = v[i] - L[4 * k] * v0 - L[4 * k + 1] * v1
            v[i + 1] = v[i + 1] - L[4 * k + 2] * v0 - L[4 * k + 3] * v1
    for j in range(s.blocks - 1, -1, -1):
        head = 4 * s.column_start[j]
        v0, v1 = v[2 * j], v[2 * j + 1]
        for k in short_range(s.column_start[j] + 1, s.column_start[j + 1]):
            i = 2 * s.block_row[k]
            v0 -= L[4 * k] * v[i] + L[4 * k + 2] * v[i + 1]
            v1 -= L[4 * k + 1] * v[i] + L[4 * k + 3] * v[i + 1]
        v0, v1 = L[head] * v0 + L[head + 2] * v1, L[head + 2] * v0 + L[head + 3] * v1
        v[2 * j], v[2 * j + 1] = v0 - L[head + 1] * v1, v1
