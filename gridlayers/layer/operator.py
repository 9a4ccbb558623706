"""A whole call of the layer as the operator ``torch.ops.gridlayers.dispatch``.

The checks of values, the search for islands and a secure grid's repeated solves all depend on the
data, so no graph could hold them. Inside the operator they run at each call, as they do eagerly.

A graph names its layer by ``digest/number``. If that very layer is gone, as it is in another
process, any layer with the same digest serves.
"""

import hashlib
import itertools
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.kinds import RESULTS
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.inputs import check_mappings
from gridlayers.layer.model import Model
from gridlayers.layer.reading import Shapes
from gridlayers.solvers.autograd.frontend import ConeLayer
from gridlayers.solvers.autograd.operators import define
from gridlayers.solvers.precision import moved

_SCALARS = ("cost", "emissions", "status", "weight", "scenario")
_OUTAGE_DUALS = ("outage_flow_min", "outage_flow_max")
_NUMBERS = itertools.count()
_LAYERS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
# One layer for each digest that is in a graph which may outlive it.
_KEPT: dict[str, Any] = {}


class Handle:
    """Calls the operator for a layer. Dynamo traces that, so it holds plain values only.

    Attributes:
        fields: The operator's results, each as a field of a :class:`Dispatch` and a key in it.
        constants: The attributes that no batch sets, which come end to end in two more results:
            their values, and where they are unset. Tools that compare results stumble over NaN.
    """

    def __init__(self, layer: Any, model: Model, digest: str) -> None:
        reader, secure = model.reader, model.security is not None
        self.digest, self.key, self.periods = digest, f"{digest}/{next(_NUMBERS)}", model.periods
        _LAYERS[self.key] = layer
        self.read = (*reader.carried, *model.extras, "weight", "scenario")
        self.series = tuple(key for key in reader.carried if reader.attributes[key].shape is None)
        widths = {key: each.shape[-1] for key, each in reader.first_window().items()}
        self.constants = tuple(key for key in widths if key not in reader.carried)
        self.widths = tuple(widths[key] for key in self.constants)
        groups = {
            "": [*RESULTS, *_SCALARS],
            "duals": [
                name for name in model.constraints if not secure or name not in _OUTAGE_DUALS
            ],
            "values": [*model.variables],
            "inputs": [*reader.carried],
            "capacities": [*model.grid.assets],
            "asset_payments": [*model.emission_outputs] * model.priced,
        }
        if secure:
            groups[""].append("outage_pairs")
            groups["duals"] += _OUTAGE_DUALS
        self.fields = tuple((group, name) for group, names in groups.items() for name in names)
        self.groups = tuple(group for group in groups if group != "asset_payments" or model.priced)

    def arguments(self, layer: Any, batch: Any, capacities: Any) -> tuple[Any, ...]:
        """Those of the operator. Each line of ``names`` is a mark and a key; see :func:`_given`."""
        check_mappings(batch, capacities)
        tensors, names = [], []
        for mark, given in (("b", batch), ("c", {} if capacities is None else capacities)):
            for key, value in given.items():
                if mark == "b" and key not in self.read:
                    names.append(f"-{key}")
                elif isinstance(value, Tensor):
                    # An exported batch axis must stay one when its length comes to be one.
                    rows = self.periods == 1 and key in self.series and value.ndim == 2
                    tensors.append(value[:, None] if rows and value.shape[0] != 1 else value)
                    names.append(f"{mark}{key}")
                else:
                    tensors.append(torch.tensor(value, dtype=torch.float64, device="cpu"))
                    names.append(f"{mark.upper()}{key}")
        return tensors, self.key, "\n".join(names), layer._smoothing, layer.on_failure == "mask"

    def dispatch(self, layer: Any, batch: Any, capacities: Any) -> Dispatch:
        """What the layer's ``forward`` gives."""
        if not torch.compiler.is_compiling():
            _KEPT.setdefault(self.digest, layer)
        results = torch.ops.gridlayers.dispatch(*self.arguments(layer, batch, capacities))
        found: dict[str, Any] = {group: {} for group in self.groups}
        for at, (group, name) in enumerate(self.fields):
            found[group][name] = results[at]
        fields = found.pop("")
        lead = fields["price"].shape[:-1]
        constants = results[-3].detach().masked_fill(results[-2], torch.nan).split(self.widths)
        for key, values in zip(self.constants, constants, strict=True):
            found["inputs"][key] = values.expand(*lead, -1)
        for kind, given in ({} if capacities is None else capacities).items():
            if isinstance(given, Tensor) and given.ndim > 1 and given.shape[0] != 1:
                found["capacities"][kind] = found["capacities"][kind].reshape(given.shape[0], -1)
        if "scenario" not in batch:
            fields["scenario"] = None
        return Dispatch(**fields, **found, grid=layer.grid)


def digest_of(model: Model, cone: ConeLayer, options: tuple[Any, ...]) -> str:
    """What tells a layer's results from those of any other layer, in any process."""
    digest = hashlib.sha256(repr((model.reader.grid.fingerprint, model.periods, options)).encode())
    if model.customised:  # A device is known by what it writes, not by its name.
        window, pattern, matrix = model.reader.first_window(), cone.solver.pattern, cone.matrix
        sizes = {k: v.new_ones(v.shape).cumsum(-1) for k, v in window.capacities.items()}
        probe = replace(window, capacities=sizes)
        numbers = [
            model.value(each, probe).numpy() for each in cone.inputs if each in model.formulas
        ]
        numbers += [extra.default for extra in model.extras.values() if extra.default is not None]
        for each in (*numbers, matrix.data):
            digest.update(np.asarray(each, dtype="<f4").tobytes())
        for each in (matrix.indices, matrix.indptr, pattern.a_row, pattern.a_column, pattern.b_row):
            digest.update(each.astype("<u4").tobytes())
        digest.update(repr((*model.extras, *model.constraints, str(pattern.cones))).encode())
    return digest.hexdigest()[:16]


def _layer(key: str) -> Any:
    digest = key.partition("/")[0]
    alike = (layer for other, layer in list(_LAYERS.items()) if other.startswith(digest))
    if (layer := _LAYERS.get(key)) is None and (layer := next(alike, None)) is None:
        raise GridError(
            "this program calls a DispatchLayer that does not exist here. Build or unpickle one "
            "with the same grid, periods, inputs, solver, warm_start and devices, and keep it in a "
            "variable while the program runs"
        )
    return layer


def _given(names: str, tensors: tuple[Tensor, ...], plain: Any) -> tuple[dict[str, Any], ...]:
    """The batch and capacities again. A capital marks what was no tensor, and - what is unread."""
    found: dict[str, dict[str, Any]] = {"b": {}, "c": {}}
    each = iter(tensors)
    for mark, key in ((name[:1], name[1:]) for name in names.split("\n")):
        if mark.lower() in found:
            found[mark.lower()][key] = next(each) if mark.islower() else plain(next(each))
        elif mark:
            found["b"][key] = None
    return found["b"], found["c"]


def _results(key: str, names: str, smoothing: float, mask: bool, *tensors: Tensor) -> list[Tensor]:
    layer, (batch, capacities) = _layer(key), _given(names, tensors, Tensor.tolist)
    dispatch = layer._dispatch(batch, capacities, True, smoothing, mask)
    handle, cost = layer._handle, dispatch.cost

    def result(group: str, name: str) -> Tensor:
        if name == "scenario" and not group and dispatch.scenario is None:
            return torch.zeros_like(dispatch.status)
        if group == "duals" and name not in dispatch.duals:  # No outage has mattered yet.
            return dispatch.price[..., :0]
        return getattr(dispatch, group)[name] if group else getattr(dispatch, name)

    window = layer._compiled.model.reader.defaults()
    constants = torch.cat([window[name][0, 0] for name in handle.constants])
    constants = moved(constants, cost.device, cost.dtype)
    unset = constants.isnan()
    return [*(result(*field) for field in handle.fields), constants.masked_fill(unset, 0.0), unset]


def _empty(key: str, names: str, smoothing: float, mask: bool, *tensors: Tensor) -> list[Tensor]:
    layer, reading = _layer(key), Shapes()
    handle, (model, _, reader) = layer._handle, layer._compiled
    # PyTorch 2.6 cannot tell, so there the layer is kept in any case.
    if getattr(torch.compiler, "is_exporting", lambda: True)():
        _KEPT.setdefault(handle.digest, layer)
    batch, capacities = _given(names, tensors, lambda tensor: np.empty(tensor.shape))
    model.reader.shaped(reading, batch, capacities, model.extras)
    lead = () if reading.size is None else (reading.size,)
    grid, series = model.grid, (*lead, model.periods)
    shapes = {field: (*lead, *shape) for field, shape in reader.shapes().items()}
    shapes |= {("", name): (*series, len(getattr(grid, kind))) for name, kind in RESULTS.items()}
    shapes |= {("", name): lead for name in _SCALARS}
    shapes |= {("inputs", k): (*series, v.shape[1]) for k, v in model.reader.carried.items()}
    for kind, table in grid.assets.items():
        given: Any = capacities[kind].shape if kind in capacities else ()
        several = len(given) > 1 and given[0] != 1
        shapes["capacities", kind] = (given[0], len(table)) if several else (len(table),)
        shapes["asset_payments", kind] = (*lead, len(table))
    if model.security is not None:
        pairs = torch.library.get_ctx().new_dynamic_size()
        shapes["", "outage_pairs"] = (pairs, 2)
        shapes |= {("duals", name): (*series, pairs) for name in _OUTAGE_DUALS}
    whole = {("", name) for name in ("status", "scenario", "outage_pairs")}
    forms = [(shapes[f], torch.int64 if f in whole else reading.dtype) for f in handle.fields]
    forms += [((sum(handle.widths),), dtype) for dtype in (reading.dtype, torch.bool)]
    return [torch.empty(shape, dtype=dtype, device=reading.device) for shape, dtype in forms]


define("dispatch", ("str layer", "str names", "float smoothing", "bool mask"), _results, _empty)
