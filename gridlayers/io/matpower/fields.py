"""A case's fields: which of them matter, and how a dictionary or a .mat file holds them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from gridlayers.errors import GridError
from gridlayers.io import limits
from gridlayers.io.matpower.calculator import Value
from gridlayers.io.notices import warn, without

_KNOWN = re.compile(
    r"version|baseMVA|bus|gen|branch|gencost|dcline|dclinecost|genfuel|(bus|gen|branch)_name"
    # Labels, and what MATPOWER saves with a solved case.
    r"|areas|gentype|f|et|success|iterations"
)
# pandapower's workspace, and what it adds for reactive power and AC flows.
_OF_PANDAPOWER = re.compile(r"internal|svc|ssc|branch_g|branch_[rxgb]_asym")
_UNSUPPORTED = {
    "A|l|u|z0|zl|zu|user_constraints": "user constraints",
    "N|Cw|H|fparm": "user costs",
    "if": "interface flow limits",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
    "userfcn": "callbacks",
    "dcbus|dcconv|dcbranch|busdc|convdc|branchdc": "a meshed DC grid with converters",
    "bus_dc|branch_dc|source_dc|vsc": "pandapower's DC grid with converters",
    "tcsc": "pandapower's controlled series capacitors",
    "storage": "PowerModels storage",
    "switch": "PowerModels switches",
    "buslink|[a-z]+3p": "a three-phase network",
}


def unsupported(field: str) -> str | None:
    """What the field describes, if that would change the answer and is not modelled."""
    top = field.partition(".")[0]
    return next((what for names, what in _UNSUPPORTED.items() if re.fullmatch(names, top)), None)


def wanted(fields: Mapping[str, Value], ignore: Sequence[str]) -> dict[str, Value]:
    """The fields but those to ``ignore``, with a warning of any that MATPOWER does not know."""
    tops = {name: name.partition(".")[0] for name in fields}
    for name in ignore:
        if name not in tops.values() and not unsupported(name):
            raise GridError(f"{name!r} cannot be ignored: the case has no such field")
    kept = {name: value for name, value in fields.items() if tops[name] not in ignore}
    unknown = sorted(name for name in kept if not (_KNOWN.fullmatch(name) or unsupported(name)))
    if unknown and "bus" in kept:
        warn(
            "MATPOWER's DC OPF does not use these fields, and nor does gridlayers: "
            + ", ".join(unknown)
        )
    return kept


def from_dictionary(case: Mapping[Any, Any], ignore: Sequence[str]) -> dict[str, Value]:
    """The fields of a case as PYPOWER, oct2py or SciPy's ``loadmat`` hold it."""
    if "bus" not in case:  # a file's variables, one of which may be the struct
        cases = {name: x for name in case if "bus" in (x := _struct(case[name]))}
        if len(cases) > 1 and "mpc" not in cases:
            raise GridError(f"it holds the cases {', '.join(cases)}; save just one")
        case = cases.get("mpc", next(iter(cases.values()), case))
    fields: dict[str, Value] = {}
    for name, value in ((str(key), x) for key, x in case.items() if not str(key).startswith("__")):
        if feature := unsupported(name):
            if name not in ignore and not _is_empty(value):
                raise GridError(
                    f"mpc.{name} holds {feature}, which gridlayers does not model. {without(name)}"
                )
        elif not _OF_PANDAPOWER.fullmatch(name):
            fields[name] = _value(name, value) if _KNOWN.fullmatch(name) else ""
    return fields


def _struct(value: Any) -> Mapping[str, Any]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value.flat[0][name] for name in value.dtype.names}
    return value if isinstance(value, Mapping) else {}


def _is_empty(value: Any) -> bool:
    return value is None or (0 in value.shape if hasattr(value, "shape") else value in ([], {}))


def _value(name: str, value: Any) -> Value:
    # A sparse or empty matrix may claim any shape.
    size = math.prod(max(length, 1) for length in getattr(value, "shape", ()))
    limits.check_size(f"mpc.{name}", size, limits.MAX_CASE_NUMBERS, "numbers")
    try:
        array = np.asarray(value.toarray() if issparse(value) else value)
        if name == "version":
            return str(array.item()) if array.dtype.kind in "UO" else np.atleast_2d(array)
        if name.endswith(("_name", "fuel", "type")):
            rows = array if array.ndim == 2 else array.reshape(-1, 1)
            limits.check_size(f"mpc.{name}", size, limits.MAX_COMPONENTS, "names")
            return [["".join(map(str, np.ravel(cell))) for cell in row] for row in rows if len(row)]
        if np.iscomplexobj(array):
            if np.nan_to_num(array.imag).any():
                raise ValueError("it has complex numbers")
            array = array.real
        if array.ndim > 2:
            raise ValueError(f"it has {array.ndim} dimensions")
        return np.atleast_2d(array).astype(float) if array.size else np.zeros((0, 0))
    except GridError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise GridError(f"mpc.{name} is not a matrix of numbers: {error}") from None
