"""The stand-in device refuses and records what it says, so that tests on it can fail."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.stand_in import isolated, stand_in


@isolated
def test_it_refuses_what_cuda_refuses():
    with stand_in() as gpu:
        there, here = torch.ones(2, device=gpu.device), torch.ones(2)
        index = torch.tensor([1, 0])
        for mixed in (
            lambda: there + here,
            lambda: here[0].add_(there[0]),
            lambda: torch.stack([there[0], here[0]]),
            lambda: there.index_select(0, index),
            lambda: here[index.to(gpu.device)],
        ):
            with pytest.raises(RuntimeError, match="same device"):
                mixed()
        for as_array in (there.numpy, lambda: np.asarray(there)):
            with pytest.raises(TypeError, match="CPU first"):
                as_array()
        assert (there[index] * torch.tensor(3.0)).tolist() == [3, 3]


@isolated
def test_it_can_refuse_float64():
    with stand_in(float64=False) as gpu:
        wide = torch.ones(2, dtype=torch.float64, requires_grad=True)
        there = wide.to(gpu.device, torch.float32)
        for widened in (
            there.double,
            there.sum().backward,
            lambda: there.to("cpu", torch.float64),
            lambda: wide.to(gpu.device),
            lambda: wide[0].mul(there[0]),
            lambda: torch.zeros(2, dtype=torch.float64, device=gpu.device),
        ):
            with pytest.raises(TypeError, match="float64"):
                widened()
        wide.grad = None  # A backward pass is refused at its end.
        wide.float().to(gpu.device).cpu().double().sum().backward()
        assert wide.grad.tolist() == [1, 1]


@isolated
def test_it_records_reads_and_writes():
    with stand_in() as gpu:
        x = torch.tensor([1.0, 0.0, 3.0], device=gpu.device)
        (x * 2).sum().exp()
        assert not gpu.reads
        x.cpu(), x[0].item(), bool(x[1]), x[:2].tolist(), x.nonzero(), x[x > 0], x[np.arange(2)]
        torch.linalg.cholesky(torch.eye(2, device=gpu.device))
    assert [read[:2] for read in gpu.reads] == [
        *[("copy", 3), ("item", 1), ("item", 1), ("tolist", 2)],
        *[("nonzero", 1), ("mask", 1), ("_linalg_check_errors", 1)],
    ]
    assert [write.size for write in gpu.writes] == [3, 2]
    assert all(read.line.startswith("test_stand_in.py:") for read in gpu.reads)


@isolated
def test_it_computes_and_differentiates_as_the_cpu_does():
    def work(device):
        options = {"dtype": torch.float64, "device": device}
        root = torch.linspace(-1, 2, 18, **options).reshape(2, 3, 3).requires_grad_()
        factor, info = torch.linalg.cholesky_ex(root.bmm(root.mT) + torch.eye(3, **options))
        x = torch.linalg.solve_triangular(
            factor, torch.full((2, 3, 1), 2.0, **options), upper=False
        )
        index = torch.arange(6, device=device) % 4
        total = torch.zeros(4, **options).scatter_add_(0, index, x.flatten().index_select(0, index))
        total[1:].mul_(total.new_tensor([1, 2, 3]))
        total.square().sum().backward()
        return total, info, root.grad, torch.add(index, 1, out=index.new_empty(0))

    with stand_in() as gpu:
        found = work(gpu.device)
        assert all(tensor.device == gpu.device for tensor in found) and not gpu.reads
        assert_close([tensor.cpu() for tensor in found], work("cpu"))
