"""The one place that compiles the dispatch model, for the layer, the planners and the bounds."""

from collections.abc import Iterable
from typing import NamedTuple

import torch

from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.layer.model import Model
from gridlayers.solvers.autograd.frontend import ConeLayer
from gridlayers.solvers.base import NoSolver
from gridlayers.solvers.choice import choose_solver


class Compiled(NamedTuple):
    """A model, and the maps from its parameters to the data of a cone program."""

    model: Model
    cone: ConeLayer


def compile_model(
    grid: Grid,
    periods: int,
    devices: Iterable[Device],
    pairs: Array,
    *,
    inputs: Iterable[str] = (),
    solver: str | None = None,
    warm_start: bool = False,
) -> Compiled:
    """The layer's model for the named ``solver``; without one, the pure model, to be read."""
    # The model keeps tensors, which must be ordinary ones wherever it is built.
    with torch.inference_mode(False), torch.device("cpu"):
        model = Model(grid, periods, devices, pure=solver is None, inputs=inputs, pairs=pairs)
        problem = model.without_squares
        chosen = NoSolver() if solver is None else choose_solver(solver, problem, warm_start)
        cone = ConeLayer(problem, model.squares, chosen, periods, model.typical_price)
        return Compiled(model, cone)
