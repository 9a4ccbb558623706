"""One expansion problem as an operation of autograd's.

With multipliers ``y`` on the model's rows and ``u`` on the limits, the Lagrangian is

    L = mean(weight * dispatch cost) + cost'(sizes - start) + y'(A x - b) + u'(normals sizes - most)

The objective's gradient in any input is that of ``L`` at the optimum. For a loss of the solution,
it is the gradient of the derivative of ``L`` along the adjoint, at the central point. The compiled
model maps its parameters linearly to ``A``, ``b`` and the costs, and autograd does the rest.

The multipliers of a CVaR's rows add to the scenarios' weights in ``L``. The gradient in the weights
themselves is then incomplete, so only the table of sensitivities, which needs none, takes a CVaR.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gridlayers.expansion.convex import ConvexProblem
from gridlayers.expansion.market import Canonical, probe_sizes
from gridlayers.expansion.program import Point
from gridlayers.expansion.smoothed import SmoothedMethod, Solution
from gridlayers.expansion.terms import Terms
from gridlayers.grid.table import Array
from gridlayers.layer.inputs import Inputs
from gridlayers.problem.decisions import Decisions

# A function of the batch whose gradient is wanted, and the gradients of the terms.
_Part = tuple[Tensor, list[Array]]


class _Costs(NamedTuple):
    """Factors of the costs' data. A scenario counts ``mean`` times its chance, plus its tail."""

    P: Array
    q: Array
    constant: float
    mean: float
    tails: Array


class _Batch:
    """Stands for a dataset whose scenarios are those of one batch."""

    def __init__(self, values: Mapping[str, Any], inputs: Inputs, periods: int) -> None:
        self.values, self.periods = values, periods
        self.indices = (
            np.arange(inputs.size) if inputs.scenario is None else inputs.scenario.numpy()
        )

    def __len__(self) -> int:
        return len(self.indices)

    def batch(self, rows: Iterable[int]) -> Mapping[str, Any]:
        return self.values


class BatchProblem(ConvexProblem):
    """A convex problem with the scenarios of a batch, other terms, and a model that is kept."""

    def __init__(
        self,
        convex: ConvexProblem,
        batch: Mapping[str, Any],
        inputs: Inputs,
        decisions: Decisions,
        canonical: Callable[[], Canonical],
    ) -> None:
        vars(self).update(vars(convex))
        # The backward pass reads the batch again, by when the caller may have changed it.
        self.batch = {
            key: value.detach().clone() if isinstance(value, Tensor) else copy.copy(value)
            for key, value in batch.items()
        }
        self.scenarios = _Batch(self.batch, inputs, convex.scenarios.periods)  # type: ignore[assignment]
        self.problem, self._canonical = copy.copy(convex.problem), canonical
        self.problem.decisions, self.problem.weight = decisions, inputs.weight.detach()

    def canonical(self) -> Canonical:
        """The layer's."""
        return self._canonical()


class Solved:
    """A solved problem, and its derivatives.

    Args:
        lengths: What each limit was divided by.
        central: Whether the central point is needed.
    """

    def __init__(self, method: SmoothedMethod, gap: float, lengths: Array, central: bool) -> None:
        assert isinstance(method.convex, BatchProblem)
        self._method, self._convex, self._lengths = method, method.convex, lengths
        self.end, self.objective = method.solve(gap), method.objective
        self.canonical, self.bound = self._convex.canonical(), method.bound
        self.central = method.centre() if central else None

    def outputs(self, terms: Terms, batch: Mapping[str, Any]) -> tuple[Tensor, ...]:
        """The objective, and then the fields of a :class:`Point` but for its ``tails``."""
        keys = [key for key, v in batch.items() if isinstance(v, Tensor) and v.requires_grad]
        return _Expand.apply(self, keys, *terms, *(batch[key] for key in keys))

    def values(self) -> list[Array]:
        x, sizes, y, limits, _ = self.end.point
        return [np.array(self.objective), x, sizes, y, limits / self._lengths]

    def gradients(
        self, keys: list[str], of_objective: Array | None, of_point: list[Array | None]
    ) -> list[Tensor | None]:
        """Of the terms, and of the batch's tensors ``keys``."""
        given = {key: self._convex.batch[key].detach().requires_grad_() for key in keys}
        parts: list[_Part] = []
        with torch.enable_grad():
            if of_objective is not None:
                parts.append(self._of_objective(given, float(of_objective)))
            if any(each is not None for each in of_point):
                pairs = zip(self.end.point, [*of_point, None], strict=True)
                loss = Point(*(0 * value if each is None else each for value, each in pairs))
                parts.append(
                    self._of_point(given, loss._replace(limits=loss.limits / self._lengths))
                )
            total = torch.stack([part[0] for part in parts]).sum()
        of_batch = torch.autograd.grad(total, [*given.values()], allow_unused=True) if keys else ()
        cost, lower, upper, normals, most = map(sum, zip(*(p[1] for p in parts), strict=True))
        terms = cost, lower, upper, normals / self._lengths[:, None], most / self._lengths
        return [*(torch.from_numpy(np.asarray(each, np.float64)) for each in terms), *of_batch]

    def _of_objective(self, given: Mapping[str, Tensor], scale: float) -> _Part:
        (x, sizes, y, limits, tails), decisions = self.end.point, self._convex.problem.decisions
        costs = [_Costs(*self._cost_at(x), scale * self._convex.pricing.mean, scale * tails)]
        value, slope = self._lagrangian(given, sizes, self._rows(scale * y, x, 1.0), costs)
        slope += scale * (decisions.cost + limits @ decisions.limits.normals)
        of_cost, of_normals = scale * (sizes - decisions.start), scale * np.outer(limits, sizes)
        return value, [of_cost, *_shared(slope, self.end), of_normals, -scale * limits]

    def _of_point(self, given: Mapping[str, Tensor], loss: Point) -> _Part:
        assert self.central is not None
        (x, sizes, y, limits, tails), decisions = self.central.point, self._convex.problem.decisions
        dx, dc, dy, du, dtails = self._method.adjoint(loss)
        squares = (x * dx)[:, self.canonical.pattern.p_row]
        costs = [_Costs(squares, dx, 0.0, self._convex.pricing.mean, tails)]
        if dtails.any():
            costs.append(_Costs(*self._cost_at(x), 0.0, dtails))
        rows = self._rows(dy, x, 1.0) + self._rows(y, dx, 0.0)
        value, slope = self._lagrangian(given, sizes, rows, costs)
        if given and dc.any():  # The rows are affine in the sizes, which must not be negative.
            step = 1 / np.abs(dc / probe_sizes(decisions.upper)).max()
            rows = self._rows(y / step, x, 1.0)
            up, down = (self._lagrangian(given, (s * dc).clip(0), rows)[0] for s in (step, -step))
            value = value + up - down
        slope += loss.sizes * self.central.held + du @ decisions.limits.normals
        of_normals = np.outer(du, sizes) + np.outer(limits, dc)
        return value, [dc, *_shared(slope, self.central), of_normals, -du]

    def _cost_at(self, x: Array) -> tuple[Array, Array, float]:
        """The gradient of each scenario's cost in its ``P``, its ``q`` and its constant."""
        return x[:, self.canonical.pattern.p_row] ** 2 / 2, x, 1.0

    def _rows(self, y: Array, x: Array, one: float) -> Array:
        """The gradient of ``y'(A x - one * b)`` in the entries of ``-A`` and of ``b``."""
        pattern = self.canonical.pattern
        return -np.hstack([y[:, pattern.a_row] * x[:, pattern.a_column], one * y[:, pattern.b_row]])

    def _lagrangian(
        self,
        given: Mapping[str, Tensor],
        sizes: Array,
        rows: Array,
        costs: Iterable[_Costs] = (),
    ) -> tuple[Tensor, Array]:
        """The program's data times some factors, as a function of the batch; and its slope.

        Args:
            rows: The factors of the constraints' entries.
        """
        model, cone, at = self.canonical.model, self.canonical.cone, torch.tensor(sizes)
        batch, capacities = self._convex.batch | dict(given), self._convex.capacities
        inputs = model.reader.read(batch, capacities(at.requires_grad_()), model.extras)
        stacked = cone.stack([model.value(each, inputs) for each in cone.inputs], inputs.size)
        first = cone.matrix.shape[0] - rows.shape[1]
        factors = torch.from_numpy(cone.matrix.T @ np.pad(rows.T, ((first, 0), (0, 0))))
        for P, q, constant, mean, tails in costs:
            of_data = np.column_stack([P, q, np.full(inputs.size, constant), 0 * rows]).T
            weight = (mean * inputs.weight / inputs.size + torch.from_numpy(tails)) / model.periods
            factors = factors + torch.from_numpy(cone.matrix.T @ of_data) * weight
        value = (stacked * factors).sum() + 0 * at.sum()
        return value, torch.autograd.grad(value, at, retain_graph=True)[0].numpy()


def _shared(slope: Array, solution: Solution) -> tuple[Array, Array]:
    """What a slope in the sizes means for their lower and their upper bounds."""
    return slope * solution.on_lower, slope * (1 - solution.on_lower)


class _Expand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: Solved, keys: list[str], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.solved, ctx.keys = solved, keys
        ctx.set_materialize_grads(False)
        return tuple(torch.tensor(each, device="cpu") for each in solved.values())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(each is None for each in upstream):
            return (None,) * len(ctx.needs_input_grad)
        objective, *point = (None if each is None else each.numpy(force=True) for each in upstream)
        with torch.device("cpu"):
            return None, None, *ctx.solved.gradients(ctx.keys, objective, point)
