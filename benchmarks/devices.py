"""Both layers on a GPU, beside their defaults on the CPU. It needs no data files.

    python benchmarks/devices.py [--device cuda] [--buses 100]

Times are wall seconds of a cold forward and backward pass on a synthetic grid, with all of
PyTorch's threads. Errors are relative to the CPU's result.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks.measure import layer_step, midway, seconds

# Scenarios, and their periods.
DISPATCHES = [(32, 1), (512, 1), (16, 24)]
EXPANSIONS = [(4, 24), (1, 168)]
Step = Callable[[], tuple[Tensor, Tensor]]


def dispatch(grid: gl.Grid, batch: dict[str, Tensor], solver: str, device: torch.device) -> Step:
    layer = gl.DispatchLayer(grid, batch["demand"].shape[1], solver=solver, warm_start=False)
    sizes = {kind: size.detach().to(device).requires_grad_() for kind, size in midway(grid).items()}
    return partial(layer_step, layer, {key: each.to(device) for key, each in batch.items()}, sizes)


def expansion(grid: gl.Grid, batch: dict[str, Tensor], device: torch.device) -> Step:
    layer = gl.ExpansionLayer(grid, batch["demand"].shape[1], warm_start=False)
    batch = {key: each.to(device) for key, each in batch.items()}
    cost = torch.tensor(grid.generators.capital_cost, device=device, requires_grad=True)

    def step() -> tuple[Tensor, Tensor]:
        built = layer(batch, capital_cost={"generators": cost})
        return built.objective, torch.autograd.grad(built.capacities["generators"].sum(), cost)[0]

    return step


def compare(label: str, on_cpu: Step, there: Step) -> None:
    def finished(step: Step) -> list[Tensor]:  # The copy waits for the device.
        return [each.detach().cpu() for each in step()]

    pairs = zip(finished(there), finished(on_cpu), strict=True)
    errors = " | ".join(f"{(found - exact).norm() / exact.norm():.0e}" for found, exact in pairs)
    first, second = (seconds(partial(finished, step)) for step in (on_cpu, there))
    print(f"| {label} | {first:.3g} | {second:.3g} | {first / second:.2g} | {errors} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--buses", type=int, default=100)
    options = parser.parse_args()
    device, cpu = options.device, torch.device("cpu")
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("PyTorch finds no CUDA device; --device cpu runs the same code on the CPU")
    warnings.simplefilter("ignore", gl.GridWarning)
    grid = gl.cases.synthetic(options.buses, days=22)
    print(f"| Work | CPU, s | {device}, s | Times as fast | Value error | Gradient error |")
    print("|---|---|---|---|---|---|")
    for count, periods in DISPATCHES:
        batch = gl.ScenarioDataset(grid, periods).batch(range(count))
        steps = dispatch(grid, batch, "auto", cpu), dispatch(grid, batch, "torch", device)
        compare(f"Dispatch, {count} x {periods}", *steps)
    for count, periods in EXPANSIONS:
        batch, convex = (
            gl.ScenarioDataset(grid, periods).batch(range(count)),
            grid.with_fixed_reactance(),
        )
        compare(
            f"Expansion, {count} x {periods}",
            *(expansion(convex, batch, at) for at in (cpu, device)),
        )


if __name__ == "__main__":
    main()
