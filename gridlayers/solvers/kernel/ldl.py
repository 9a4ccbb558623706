"""A sparse LDL' factorisation with 2 by 2 blocks and a fixed pivot order.

Block ``k`` of the storage is ``factor[4k : 4k + 4]``, by rows. Column ``j`` holds the inverse of
its pivot ``D``, then the blocks of ``L D``; keeping them unscaled saves a pass over each column.
"""

from gridlayers.solvers.kernel.lanes import (
    Vector,
    compiled,
    inlined,
    maximum,
    subtract_product,
    where,
)
from gridlayers.solvers.kernel.layout import PAIRED, Structure, Work

# A pivot this far below its starting value is rounding noise.
_NOISE = 1e-14


@inlined
def _floor(s: Structure, w: Work, slot: int, assembled: Vector) -> Vector:
    """The regularisation of a diagonal entry, which is also the least its pivot can truly be."""
    if s.kind[slot] == PAIRED:
        return w.shift[slot]
    return w.shift[slot] + _NOISE * abs(assembled)


@compiled
def factorise(s: Structure, w: Work) -> None:
    """Regularise and factorise the assembled matrix in place, left-looking."""
    L, position = w.factor, w.position
    for j in range(s.blocks):
        head, end = 4 * s.column_start[j], s.column_start[j + 1]
        for k in range(s.column_start[j] + 1, end):
            position[s.block_row[k]] = 4 * k
        d0, d1, d2 = L[head], L[head + 2], L[head + 3]
        floor0, floor2 = _floor(s, w, 2 * j, d0), _floor(s, w, 2 * j + 1, d2)

        for r in range(s.row_start[j], s.row_start[j + 1]):
            column, here = s.row_column[r], s.row_position[r]
            pivot, at = 4 * s.column_start[column], 4 * here
            i0, i1, i2 = L[pivot], L[pivot + 2], L[pivot + 3]
            b00, b01, b10, b11 = L[at], L[at + 1], L[at + 2], L[at + 3]
            l00, l01 = b00 * i0 + b01 * i1, b00 * i1 + b01 * i2
            l10, l11 = b10 * i0 + b11 * i1, b10 * i1 + b11 * i2
            d0 = d0 - b00 * l00 - b01 * l01
            d1 = d1 - b10 * l00 - b11 * l01
            d2 = d2 - b10 * l10 - b11 * l11
            for k in range(here + 1, s.column_start[column + 1]):
                subtract_product(L, position[s.block_row[k]], 4 * k, (l00, l01, l10, l11))

        sign0 = 1.0 if s.kind[2 * j] > 0 else -1.0
        sign2 = 1.0 if s.kind[2 * j + 1] > 0 else -1.0
        d0 = sign0 * (maximum(0.0, sign0 * d0) + floor0)
        d2 = sign2 * (maximum(0.0, sign2 * d2) + floor2)
        product = d0 * d2
        determinant = product - d1 * d1
        scale = 1.0 / where(product > 0.0, maximum(_NOISE * product, determinant), determinant)
        L[head], L[head + 2], L[head + 3] = d2 * scale, -d1 * scale, d0 * scale


@compiled
def substitute(s: Structure, w: Work) -> None:
    """Overwrite the blocks' part of ``du`` with the solution of the factorised system."""
    L, v = w.factor, w.du
    for j in range(s.blocks):
        head = 4 * s.column_start[j]
        v0 = L[head] * v[2 * j] + L[head + 2] * v[2 * j + 1]
        v1 = L[head + 2] * v[2 * j] + L[head + 3] * v[2 * j + 1]
        for k in range(s.column_start[j] + 1, s.column_start[j + 1]):
            i = 2 * s.block_row[k]
            v[i] = v[i] - L[4 * k] * v0 - L[4 * k + 1] * v1
            v[i + 1] = v[i + 1] - L[4 * k + 2] * v0 - L[4 * k + 3] * v1
    for j in range(s.blocks - 1, -1, -1):
        head = 4 * s.column_start[j]
        v0, v1 = v[2 * j], v[2 * j + 1]
        for k in range(s.column_start[j + 1] - 1, s.column_start[j], -1):
            i = 2 * s.block_row[k]
            v0 -= L[4 * k] * v[i] + L[4 * k + 2] * v[i + 1]
            v1 -= L[4 * k + 1] * v[i] + L[4 * k + 3] * v[i + 1]
        v[2 * j] = L[head] * v0 + L[head + 2] * v1
        v[2 * j + 1] = L[head + 2] * v0 + L[head + 3] * v1
