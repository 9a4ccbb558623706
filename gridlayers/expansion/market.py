"""The dispatch of several scenarios as one quadratic program, bilinear in capacities and dispatch.

Everything here is read from the canonical form of the one dispatch model; no device is named.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.layer.compiled import compile_model
from gridlayers.layer.custom import Device
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.solvers.interface import Pattern


class NotAffine(GridError):
    """The model is no :class:`Market`. The arguments are a message, and its ``cause`` alone."""

    @property
    def cause(self) -> str:
        """As a clause."""
        return str(self.args[1])

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Market:
    """For capacities ``eta``, the market solves

        min  q'x + x'Px/2   subject to   A x + C (eta[owner] * F x)  <= or ==  b + B eta

    with one block of ``x`` and of the rows for each scenario. A *term* is a capacity times a row
    of ``F``: for a line, the angle across it, scaled so that the term is its flow in MW.

    A row that is a multiple of one capacity, such as a flow limit, is stored divided by it. It is
    then an *indicator constraint*: it limits the term's form, but only while the asset is built.

    Attributes:
        P: A diagonal.
        constant: Each scenario's fixed cost.
        indicator: The term that each indicator constraint limits; -1 for the other rows.
        indicator_scale: The term's coefficient in that row before the division.
    """

    canonical: "Canonical"
    inputs: Inputs
    q: Array
    P: Array
    constant: Array
    A: sp.csr_array
    b: Array
    equality: Array
    B: sp.csr_array
    C: sp.csr_array
    F: sp.csr_array
    owner: Array
    indicator: Array
    indicator_scale: Array

    @property
    def scenarios(self) -> int:
        """The number of scenarios."""
        return len(self.constant)

    @cached_property
    def regulariser(self) -> Array:
        """The diagonal that the layer adds to ``P`` to break ties."""
        return np.tile(self.canonical.regulariser, self.scenarios)

    def by_scenario(self, values: Array, at: Array | None = None, of: int = 0) -> sp.csr_array:
        """The matrix that sums, by scenario, ``values`` times the entries ``at`` among ``of``."""
        count = len(values)
        scenario = (np.arange(count) if at is None else at) * self.scenarios // (of or count or 1)
        return sp.csr_array((values, (scenario, np.arange(count))), shape=(self.scenarios, count))

    def conditional_on(self, assets: Array) -> Array:
        """Which rows hold only while one of the assets in a mask is built."""
        return np.append(assets[self.owner], False)[self.indicator]


class Canonical:
    """The pure model in canonical form, from which the :class:`Market` of any batch is read.

    Attributes:
        positions: By cvxpy id, where a variable or a constraint lies within one scenario.
    """

    def __init__(
        self,
        grid: Grid,
        periods: int,
        devices: Iterable[Device],
        pairs: Array,
        inputs: Iterable[str] = (),
    ) -> None:
        self.model, self.cone = compile_model(grid, periods, devices, pairs, inputs=inputs)
        self.positions, self.pattern = self.cone.positions, self.cone.solver.pattern
        if not self.pattern.is_quadratic or (self.pattern.p_row != self.pattern.p_column).any():
            raise NotAffine(
                "bounds need a dispatch model with linear constraints and costs that are sums of "
                "linear and squared terms; a custom device adds something else",
                "a custom device adds a cone, or a cost that is no sum of linear and squared terms",
            )

    @cached_property
    def regulariser(self) -> Array:
        """The diagonal that the layer adds to one scenario's ``P`` to break ties."""
        diagonal = np.zeros(self.pattern.variables)
        for square in Model(self.model.reader.grid, self.model.periods).squares:
            if square.penalty and isinstance(square.weight, np.ndarray):
                variable = self.model.variables[square.variable.name()].item
                diagonal[self.positions[variable.id]] += 2 * square.weight
        return diagonal

    def emissions(self, inputs: Inputs) -> tuple[Array, Array]:
        """Tonnes per hour as ``rates @ x + constant``: ``[scenarios, n]`` and ``[scenarios]``."""
        with torch.inference_mode(False), torch.enable_grad():
            shape = (inputs.size, self.pattern.variables)
            x = torch.zeros(shape, dtype=torch.float64, device="cpu", requires_grad=True)
            emitted = self.model.emitted(self.model.values(self.positions, x), inputs)
            (rates,) = torch.autograd.grad(emitted.sum() + 0 * x.sum(), x)
        return rates.numpy(), emitted.numpy(force=True)

    def shed(self, inputs: Inputs) -> Array:
        """The mean MW unserved as ``rates @ x``, ``[scenarios, n]``."""
        model, rates = self.model, np.zeros((inputs.size, self.pattern.variables))
        if "shed" in model.variables:
            at = self.positions[model.variables["shed"].item.id]
            rates[:, at] = model.period_share(inputs).numpy() / model.periods
        return rates

    def market(
        self, batch: Mapping[str, Any], place: Callable[[Array], Mapping[str, Any]], upper: Array
    ) -> Market:
        """The batch's market for sizes up to ``upper``, which ``place`` turns into capacities."""
        model, pattern, assets = self.model, self.pattern, len(upper)

        def parameters(sizes: Array) -> Array:
            inputs = model.reader.read(batch, place(sizes), model.extras)
            values = [model.value(parameter, inputs) for parameter in self.cone.inputs]
            return self.cone.stacked([each.numpy(force=True) for each in values], inputs.size)

        base, slopes = _linearised(parameters, upper)
        *of_costs, moving = self.cone.vectors(self.cone.matrix @ slopes)
        if any(part.count_nonzero() for part in of_costs):
            raise NotAffine(
                "bounds need costs that do not change with the capacities, and a custom device "
                "adds one that does, such as a cost on the flow of an extendable line. Put the "
                "cost on a new variable, and constrain that to equal the flow",
                "a custom device adds a cost that changes with the capacities",
            )
        count, n, m = base.shape[1], pattern.variables, pattern.rows
        squares, costs, entries = self.cone.vectors(self.cone.mapped(base))
        P = np.zeros((count, n))
        P[:, pattern.p_row] = squares.T
        in_a = len(pattern.a_row)
        b = np.zeros((count, m))
        b[:, pattern.b_row] = entries[in_a:].T
        A = _by_scenario(pattern, entries[:in_a])

        row, scenario, asset, value = _slopes(moving[in_a:], assets)
        B = sp.csr_array(
            (value, (pattern.b_row[row] + m * scenario, asset)), shape=(count * m, assets)
        )
        entry, scenario, asset, value = _slopes(moving[:in_a], assets)
        rows, columns = pattern.a_row[entry] + m * scenario, pattern.a_column[entry] + n * scenario
        C, F, owner = _terms(rows, columns, asset, -value, A.shape)
        equality = np.tile(np.arange(m) < pattern.cones.zero, count)
        return Market(
            canonical=self,
            inputs=model.reader.read(batch, None, model.extras),
            q=costs[:-1].T.flatten(),
            P=P.ravel(),
            constant=costs[-1].copy(),
            equality=equality,
            F=F,
            owner=owner,
            **_indicator_rows(A, b.ravel(), B, C, F, owner, equality),
        )


def _by_scenario(pattern: Pattern, negated: Array) -> sp.csr_array:
    """The block diagonal ``A``, from the ``[entries, scenarios]`` of ``-A`` in column order."""
    count, m, n = negated.shape[1], pattern.rows, pattern.variables
    rows = (pattern.a_row + m * np.arange(count)[:, None]).ravel()
    starts = np.append(0, np.tile(np.bincount(pattern.a_column, minlength=n), count).cumsum())
    A = sp.csc_array((negated.T.ravel(), rows, starts), shape=(count * m, count * n)).tocsr()
    A.data *= -1
    A.eliminate_zeros()
    return A


def _slopes(matrix: sp.csr_array, assets: int) -> tuple[Array, Array, Array, Array]:
    """The row, scenario, asset and value of each nonzero in ``[entries, scenarios * assets]``."""
    entries = sp.coo_array(matrix)
    entries.eliminate_zeros()
    scenario, asset = np.divmod(entries.col.astype(np.int64), max(assets, 1))
    return entries.row, scenario, asset, entries.data


def probe_sizes(upper: Array) -> Array:
    """Powers of two up to which the model is affine in each size.

    Beyond its maximum a line could have more circuits, and so other outage factors.
    """
    return 2.0 ** np.floor(np.log2(np.where(upper > 0, upper, 1.0).clip(max=1024)))


def _linearised(parameters: Callable[[Array], Array], upper: Array) -> tuple[Array, sp.csr_array]:
    """Parameters at zero, ``[entries, scenarios]``, and slopes, ``[entries, scenarios * assets]``.

    Each entry follows at most one capacity, so two probes give its slope and say which one. A
    third checks that.
    """
    assets, step = len(upper), probe_sizes(upper)
    base = parameters(np.zeros(assets))
    rise = parameters(step) - base
    entry, scenario = np.nonzero(rise)
    rise, shares = rise[entry, scenario], np.arange(assets) / max(assets, 1)
    numbered = (parameters(step * shares) - base)[entry, scenario]
    asset = np.rint(assets * numbered / rise).astype(np.int64).clip(0, assets - 1)
    slope, expected = rise / step[asset], base.copy()
    probe = step * np.random.default_rng(0).uniform(0.1, 1, assets)
    expected[entry, scenario] += slope * probe[asset]
    if not np.allclose(parameters(probe), expected, rtol=1e-9, atol=0):
        cause = "the dispatch model is not affine in the capacities"
        raise NotAffine(f"{cause}, so it has no bound", cause)
    shape = (len(base), base.shape[1] * assets)
    return base, sp.csr_array((slope, (entry, scenario * assets + asset)), shape=shape)


def _terms(
    row: Array, column: Array, asset: Array, value: Array, shape: tuple[int, int]
) -> tuple[sp.csr_array, sp.csr_array, Array]:
    """``C``, ``F`` and ``owner`` from the entries that capacities add to the constraint matrix.

    The rows that one asset touches mostly hold multiples of the same form, which share a term.
    """
    order = np.lexsort((column, asset, row))
    row, column, asset, value = row[order], column[order], asset[order], value[order]
    starts = (np.diff(row, prepend=-1) != 0) | (np.diff(asset, prepend=-1) != 0)
    first, part = np.flatnonzero(starts), np.cumsum(starts) - 1
    lead = value[first]
    forms = sp.csr_array((value / lead[part], (part, column)), shape=(len(first), shape[1]))
    signature = forms @ np.random.default_rng(0).uniform(1, 2, shape[1])
    keys = np.stack([column[first], asset[first], signature], axis=1)
    _, example, term = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    scale = np.zeros(len(example))
    np.maximum.at(scale, term, np.abs(lead))
    C = sp.csr_array((lead / scale[term], (row[first], term)), shape=(shape[0], len(example)))
    return C, sp.csr_array(sp.diags_array(scale) @ forms[example]), asset[first[example]]


def _indicator_rows(
    A: sp.csr_array,
    b: Array,
    B: sp.csr_array,
    C: sp.csr_array,
    F: sp.csr_array,
    owner: Array,
    equality: Array,
) -> dict[str, Any]:
    """Divide each inequality that is a multiple of one capacity by that capacity."""
    rows = np.flatnonzero(
        ~equality & (b == 0) & (np.diff(A.indptr) == 0) & (np.diff(C.indptr) == 1)
    )
    term, scale = C.indices[C.indptr[rows]], C.data[C.indptr[rows]]
    if not len(rows):
        none = {"indicator": np.full(len(b), -1), "indicator_scale": np.zeros(len(b))}
        return {"A": A, "b": b, "B": B, "C": C} | none
    limits = sp.coo_array(B[rows])
    own = np.ones(len(rows), dtype=bool)
    own[limits.row[limits.col != owner[term[limits.row]]]] = False
    rows, term, scale = rows[own], term[own], scale[own]
    indicator, indicator_scale, b = np.full(len(b), -1), np.zeros(len(b)), b.copy()
    indicator[rows], indicator_scale[rows], b[rows] = (
        term,
        scale,
        B[rows].sum(axis=1) / np.abs(scale),
    )
    others = sp.diags_array((indicator < 0).astype(np.float64))
    A = A + sp.csr_array((np.sign(scale), (rows, term)), shape=C.shape) @ F
    B, C = sp.csr_array(others @ B), sp.csr_array(others @ C)
    return {
        "A": A,
        "b": b,
        "B": B,
        "C": C,
        "indicator": indicator,
        "indicator_scale": indicator_scale,
    }
