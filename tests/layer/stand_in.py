"""Trains on a stand-in for a GPU. Run it as a script, since a device cannot be unregistered.

Its tensors wrap CPU ones. Like CUDA's, they refuse ``numpy()`` and any operation that mixes them
with CPU tensors other than scalars and indices.
"""

import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree as pytree
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import gridlayers as gl
from tests.saved.models import grid, model

_setup_privateuseone_for_python_backend("standin")
DEVICE, aten = torch.device("standin", 0), torch.ops.aten
INDEXING = (
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = held.shape, held.stride(), held.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("copy the tensor to the CPU first")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.held.tolist()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype).to(DEVICE)

    @classmethod
    def __torch_dispatch__(cls, op, types, args, kwargs=None):
        kwargs = dict(kwargs or {})
        checked = (args[:1], args[2:]) if op in INDEXING else (args, kwargs)
        tensors = [t for t in pytree.tree_leaves(checked) if isinstance(t, torch.Tensor)]
        if op != aten.copy_.default and any(t.is_cpu and t.ndim for t in tensors):
            raise RuntimeError(f"{op} mixes devices")
        leaves = kwargs.get("device") == torch.device("cpu")
        if kwargs.get("device") is not None:
            kwargs["device"] = "cpu"
        plain, options = pytree.tree_map_only(cls, lambda t: t.held, (args, kwargs))
        result = op(*plain, **options)
        if op._schema.is_mutable and isinstance(result, torch.Tensor):
            return args[0]
        return result if leaves else pytree.tree_map_only(torch.Tensor, cls, result)


LIBRARY = torch.library.Library("aten", "IMPL")
for name, make in (("empty.memory_format", torch.empty), ("empty_strided", torch.empty_strided)):
    LIBRARY.impl(
        name,
        lambda *sizes, make=make, dtype=None, **_: OnDevice(make(*sizes, dtype=dtype)),
        "PrivateUse1",
    )


def train(device):
    """Two steps on every built-in loss; returns the losses, the capacities and a gradient."""
    parts = model()
    secure = grid().update("lines", contingency=True, outage_size=10)
    parts["layer"] = gl.DispatchLayer(secure, 2, inputs=["shed_cost"], on_failure="mask")
    parts["loss"] += gl.ProfitLoss(
        "coal", storage_units="battery", stores="tank", marginal_cost=[15, 1, 0]
    )
    parts.to(device)
    batch = gl.ScenarioDataset(grid(), 2).batch([0, 1, 1]) | {"shed_cost": torch.tensor(400.0)}
    batch["demand"][2] = -1e4  # infeasible
    batch = {key: value.to(device) for key, value in batch.items()}
    demand = batch["demand"].requires_grad_()
    optimizer, losses = torch.optim.Adam(parts.parameters(), lr=0.05), []
    for _ in range(2):
        optimizer.zero_grad()
        dispatch = parts["layer"](batch, parts["capacities"]())
        losses.append(parts["loss"](dispatch) + parts["capacities"].investment_cost())
        losses[-1].backward()
        optimizer.step()
        parts["capacities"].clamp_()
    rates = gl.marginal_emissions(parts["layer"], batch, parts["capacities"]())
    results = [*losses, *parts["capacities"]().values(), demand.grad, rates]
    results += pytree.tree_leaves(dispatch)
    assert all(tensor.device == device for tensor in results)
    assert dispatch.to("cpu").cost.is_cpu and len(dispatch.to_pandas()["price"]) == 6
    assert len(gl.binding_outages(dispatch)) and gl.check_outages(dispatch)["loading"].max() < 1.001
    return [tensor.detach().cpu() for tensor in results]


if __name__ == "__main__":
    with pytest.raises(RuntimeError, match="mixes devices"):
        torch.ones(2).to(DEVICE) + torch.ones(2)
    assert_close(train(DEVICE), train(torch.device("cpu")), equal_nan=True)
    print("trained on the stand-in")
