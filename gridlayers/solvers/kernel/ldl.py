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

from gridlayers.solvers.kernel.blocks import (
    TILE,
    column_product,
    store_scaled,
    subtract_block,
    subtract_column,
    subtract_products,
    subtract_tile,
    tile_products,
)
from gridlayers.solvers.kernel.jit import compiled, inlined
from gridlayers.solvers.kernel.lanes import Vector, full, maximum, short_range, width
from gridlayers.solvers.kernel.layout import CHAIN, PAIRED, ROW, Structure, Work
from gridlayers.solvers.kernel.settings import PAIRED_NOISE, PANEL, PIVOT_NOISE

# Work.scratch holds two tiles, the floors of a panel's pivots, and an update's blocks of ``L``.
_FLOORS = 8 * TILE
_LISTS = _FLOORS + 2 * PANEL
SCRATCH = _LISTS + 4 * PANEL * PANEL


@inlined
def _scaled(s: Structure, w: Work, j: int, back: int) -> tuple[Vector, Vector, Vector, Vector]:
    """The block of ``L`` that lies ``back`` blocks before the end of column ``j``."""
    L, pivot, at = w.factor, 4 * s.column_start[j], 4 * (s.column_start[j + 1] - back)
    i0, i1, i2 = L[pivot], L[pivot + 2], L[pivot + 3]
    b00, b01, b10, b11 = L[at], L[at + 1], L[at + 2], L[at + 3]
    return b00 * i0 + b01 * i1, b00 * i1 + b01 * i2, b10 * i0 + b11 * i1, b10 * i1 + b11 * i2


@inlined
def _subtract_tile(s: Structure, w: Work, tile: int, here: int, top: int) -> None:
    """Subtract a tile, whose first row is ``block_row[top]``, from column ``block_row[here]``."""
    L, column, at = w.factor, 4 * s.column_start[s.block_row[here] + 1], 4 * tile * TILE
    if top >= here:
        first, last = w.position[s.block_row[top]], w.position[s.block_row[top + TILE - 1]]
        if last - first == 4 * (TILE - 1):  # The rows are neighbours in the column too.
            subtract_tile(L, column + first, w.scratch, at)
            return
        for k in range(TILE):  # A fixed length, which is unrolled.
            subtract_block(L, column + w.position[s.block_row[top + k]], w.scratch, at + 4 * k)
    else:
        for k in short_range(here - top, TILE):
            subtract_block(L, column + w.position[s.block_row[top + k]], w.scratch, at + 4 * k)


@compiled
def _update_by_tiles(s: Structure, w: Work, first: int, count: int, height: int, wide: int) -> None:
    """With a single lane: an update as a dense matrix product, two columns at a time."""
    L, scratch, ends, end = w.factor, w.scratch, s.column_start, s.column_start[first + 1]
    for c in short_range(0, count):
        source, pivot = 4 * (ends[first + c + 1] - height), 4 * ends[first + c]
        for i in short_range(0, wide):
            store_scaled(scratch, _LISTS + 4 * (i * count + c), L, source + 4 * i, pivot)
    here = end - height
    for top in range(here - -height % TILE, end, TILE):
        for i in range(0, min(wide, top - here + TILE), 2):
            at = _LISTS + 4 * i * count
            if i + 1 < wide:
                tile_products(L, ends, first + 1, count, end - top, scratch, (at, at + 4 * count))
                _subtract_tile(s, w, 1, here + i + 1, top)
            else:
                tile_products(L, ends, first + 1, count, end - top, scratch, (at,))
            _subtract_tile(s, w, 0, here + i, top)


@inlined
def _update(s: Structure, w: Work, first: int, count: int, height: int, wide: int) -> None:
    """Subtract earlier columns' products from a panel, as ``Structure.update_*`` describe them."""
    L, position, ends = w.factor, w.position, s.column_start
    if width(L) == 1 and count > 1 and 2 * height > TILE:
        _update_by_tiles(s, w, first, count, height, wide)
        return
    for i in short_range(0, wide):
        back, j, last = height - i, first, first + count
        column = 4 * ends[s.block_row[ends[first + 1] - back] + 1]
        while width(L) > 1 and j + 4 <= last:
            four = (
                _scaled(s, w, j, back),
                _scaled(s, w, j + 1, back),
                _scaled(s, w, j + 2, back),
                _scaled(s, w, j + 3, back),
            )
            end = ends[j + 1]
            b, c, d = ends[j + 2] - end, ends[j + 3] - end, ends[j + 4] - end
            for k in short_range(end - back, end):
                sources = 4 * k, 4 * (k + b), 4 * (k + c), 4 * (k + d)
                subtract_products(L, column + position[s.block_row[k]], sources, four)
            j += 4
        for rest in short_range(j, last):
            one = (_scaled(s, w, rest, back),)
            for k in short_range(ends[rest + 1] - back, ends[rest + 1]):
                subtract_products(L, column + position[s.block_row[k]], (4 * k,), one)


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


@inlined
def _invert(s: Structure, w: Work, j: int, floor0: Vector, floor2: Vector) -> None:
    """Replace the diagonal block of the updated column ``j`` with its regularised inverse."""
    L, zero = w.factor, full(w.a, 0.0)
    head, first, second = 4 * s.column_start[j], 2 * j, 2 * j + 1
    d1 = L[head + 2]
    d0 = _pivot(s, w, first, floor0, d1 if s.kind[second] == CHAIN else zero)
    if s.kind[first] * s.kind[second] < 0:
        d2 = _pivot(s, w, second, floor2, zero)
        scale = 1.0 / (d0 * d2 - d1 * d1)
        L[head], L[head + 1], L[head + 2], L[head + 3] = d2 * scale, zero, -d1 * scale, d0 * scale
    else:
        inverse = 1.0 / d0
        multiplier = d1 * inverse
        for k in short_range(2 * s.column_start[j] + 1, 2 * s.column_start[j + 1]):
            L[2 * k + 1] -= multiplier * L[2 * k]
        last = 1.0 / _pivot(s, w, second, floor2, zero)
        L[head], L[head + 1], L[head + 2], L[head + 3] = inverse, multiplier, zero, last


@compiled
def factorise(s: Structure, w: Work, section: int, row_shift: Vector) -> None:
    """Regularise and factorise an assembled section in place, left-looking by panels."""
    for panel in range(s.section_start[section], s.section_start[section + 1]):
        first, stop = s.panel_start[panel], s.panel_start[panel + 1]
        floors, end = _FLOORS - 2 * first, s.column_start[first + 1]
        for j in short_range(first, stop):
            w.scratch[floors + 2 * j] = _floor(s, w, 2 * j, row_shift)
            w.scratch[floors + 2 * j + 1] = _floor(s, w, 2 * j + 1, row_shift)
        # Counted from its end, a row has the same place in each of the panel's columns.
        for k in short_range(s.column_start[first], end):
            w.position[s.block_row[k]] = 4 * (k - end)
        for u in short_range(s.update_start[panel], s.update_start[panel + 1]):
            source, count = s.update_first[u], s.update_count[u]
            _update(s, w, source, count, s.update_height[u], s.update_width[u])
        for j in short_range(first, stop):
            if j > first:
                _update(s, w, first, j - first, s.column_start[j + 1] - s.column_start[j], 1)
            _invert(s, w, j, w.scratch[floors + 2 * j], w.scratch[floors + 2 * j + 1])


@compiled
def substitute(s: Structure, w: Work, v: Vector) -> None:
    """Overwrite the blocks' part of ``v`` with the solution of the factorised system."""
    L, start = w.factor, s.column_start
    for j in range(s.blocks):
        head, v0 = 4 * start[j], v[2 * j]
        v1 = v[2 * j + 1] - L[head + 1] * v0
        v[2 * j + 1] = v1
        scaled = L[head] * v0 + L[head + 2] * v1, L[head + 2] * v0 + L[head + 3] * v1
        subtract_column(L, s.block_row, start[j] + 1, start[j + 1], v, scaled)
    for j in range(s.blocks - 1, -1, -1):
        known0, known1 = column_product(L, s.block_row, start[j] + 1, start[j + 1], v)
        head, v0, v1 = 4 * start[j], v[2 * j] - known0, v[2 * j + 1] - known1
        v0, v1 = L[head] * v0 + L[head + 2] * v1, L[head + 2] * v0 + L[head + 3] * v1
        v[2 * j], v[2 * j + 1] = v0 - L[head + 1] * v1, v1
