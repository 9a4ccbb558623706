"""A cone program whose linear rows may be broken at a price, so that it always has a solution."""

import copy
import dataclasses
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.solvers.base import Solver
from gridlayers.solvers.interface import Array, Call, Pattern
from gridlayers.solvers.rows import LinearRows


class RelaxedRows(IntEnum):
    """Which rows may be broken. The bounds of variables never are."""

    NONE = 0
    ONE_SIDED = 1  # equalities, and inequalities without a mirror image
    ALL = 2


class Elastic:
    """Solves a pattern's instances with a penalty on each unit by which a row is broken.

    That relaxes the program, so its multipliers are also dual feasible for the program itself.
    """

    def __init__(
        self, pattern: Pattern, rows: LinearRows, relaxed: RelaxedRows, solver: Solver
    ) -> None:
        self.solver, self._pattern, nothing = solver, pattern, np.arange(0)
        equal, single = (np.arange(pattern.cones.zero), rows.single) if relaxed else (nothing,) * 2
        kept, mirror = rows.pairs if relaxed is RelaxedRows.ALL else (nothing,) * 2
        # A pair of rows shares its two slacks, so that they stay each other's mirror image.
        row = np.concatenate([equal, kept, equal, kept, single])
        sign = np.repeat([-1.0, 1.0], [len(equal) + len(kept), len(row) - len(equal) - len(kept)])
        self._count = count = len(row)
        stage = np.full(pattern.rows, -1)
        np.maximum.at(stage, pattern.a_row, pattern.stage[pattern.a_column])
        shared, partner = np.isin(row, kept), np.zeros(pattern.rows, dtype=np.int64)
        partner[kept] = mirror

        # The slacks' own bounds go at the end of the linear rows, before any other cone.
        end = pattern.cones.zero + pattern.cones.nonneg
        self._rows = moved = np.arange(pattern.rows) + count * (np.arange(pattern.rows) >= end)
        slack, split = pattern.variables + np.arange(count), len(pattern.a_row)
        entries = np.concatenate([sign, -sign[shared], np.ones(count)])
        self._entries = torch.from_numpy(entries)
        cones: Any = copy.copy(pattern.cones)
        cones.nonneg += count
        new_rows = row, partner[row[shared]], end + np.arange(count)
        wider = dataclasses.replace(
            pattern,
            variables=pattern.variables + count,
            rows=pattern.rows + count,
            cones=cones,
            a_row=np.concatenate([moved[pattern.a_row], *new_rows]),
            a_column=np.concatenate([pattern.a_column, slack, slack[shared], slack]),
            b_row=moved[pattern.b_row],
            sample=np.insert(pattern.sample, split, entries),
            varies=np.insert(pattern.varies, split, np.zeros(len(entries), dtype=bool)),
            stage=np.append(pattern.stage, stage[row]),
        )
        solver.prepare(wider)

    def solve(
        self, P: Tensor, q: Tensor, A: Tensor, penalty: float, allow_fallback: bool
    ) -> tuple[Array, Array, Array, Array]:
        """``x``, ``y`` and by how much rows are broken, each ``[B, .]``; and each status."""
        size, split, call = len(q), len(self._pattern.a_row), Call(allow_fallback=allow_fallback)
        if self._count:
            q = torch.cat([q[:, :-1], q.new_full((size, self._count), penalty), q[:, -1:]], dim=1)
            A = torch.cat([A[:, :split], self._entries.expand(size, -1), A[:, split:]], dim=1)
        x, y, _ = self.solver.solve_torch_batch(P, q, A, None, {"call": call}, False)
        point, broken = np.split(x.numpy(), [self._pattern.variables], axis=1)
        return point, y.numpy()[:, self._rows], broken.clip(0), call.status
