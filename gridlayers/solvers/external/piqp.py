"""PIQP, an interior-point method for linear and quadratic programs."""

import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers import cutoff
from gridlayers.solvers.external import piqp_process
from gridlayers.solvers.external.programs import (
    QP,
    Outcome,
    Result,
    Settings,
    blank_result,
    split_signs,
    upper_triangle,
)

# With fewer coefficients a solve is over too soon to be worth a process of its own.
_PROCESS_SIZE = 100_000

_OUTCOMES: dict[str, Outcome] = {
    "PIQP_SOLVED": "solved",
    "PIQP_MAX_ITER_REACHED": "inaccurate",
    "PIQP_NUMERICS": "inaccurate",
    "PIQP_PRIMAL_INFEASIBLE": "infeasible",
    "PIQP_DUAL_INFEASIBLE": "unbounded",
}


def solve_piqp(
    qp: QP, settings: Settings = None, deadline: float = math.inf, dense: bool = False
) -> Result:
    """Solve with PIQP; a large program in a child process, whose CPU time is not this one's.

    Args:
        dense: Use dense linear algebra, in this process. It suits a few hundred variables.
    """
    deadline = cutoff.sooner(deadline)
    if time.monotonic() >= deadline:
        return blank_result("stopped", *qp.A.shape)
    A, equal = sp.csr_array(qp.A), qp.row_low == qp.row_high
    ranged = ~equal & (np.isfinite(qp.row_low) | np.isfinite(qp.row_high))
    data: tuple[Any, ...] = (
        *(upper_triangle(qp), qp.c, sp.csc_matrix(A[equal]), qp.row_low[equal]),
        *(sp.csc_matrix(A[ranged]), qp.row_low[ranged], qp.row_high[ranged], qp.low, qp.high),
    )
    if dense:
        data = tuple(part.toarray(order="F") if sp.issparse(part) else part for part in data)
    if dense or qp.size < _PROCESS_SIZE or not sys.executable:
        status, found = piqp_process.call(data, settings or {})
    else:
        try:
            status, found = _call_in_child(data, dict(settings or {}), deadline)
        except subprocess.TimeoutExpired:
            cutoff.check()
            return blank_result("stopped", *qp.A.shape)
        except OSError:  # No room for its files, or no process to be had.
            status, found = piqp_process.call(data, settings or {})
    if status not in _OUTCOMES:
        return blank_result("failed", *qp.A.shape)
    yl, yu = np.zeros((2, len(equal)))
    yu[equal], yl[equal] = split_signs(found["y"])
    yl[ranged], yu[ranged] = found["z_l"], found["z_u"]
    return Result(_OUTCOMES[status], found["x"], yl, yu, found["z_bl"], found["z_bu"])


def _call_in_child(data: tuple[Any, ...], settings: dict[str, Any], deadline: float) -> Any:
    """``subprocess.run`` kills the child at the deadline or on Ctrl-C.

    The call and the answer go through files, because anything that a Python installation runs at
    start or exit may use the standard streams, or change the exit status.
    """
    with tempfile.TemporaryDirectory(prefix="gridlayers-", ignore_cleanup_errors=True) as folder:
        call, answer, log = (Path(folder, name) for name in ("call", "answer", "log"))
        call.write_bytes(pickle.dumps((data, settings)))
        with log.open("wb") as output:
            child = subprocess.run(
                [sys.executable, "-P", piqp_process.__file__, call, answer],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                # With a timeout it polls, and so sees a Ctrl-C that another thread received.
                timeout=min(deadline - time.monotonic(), 1e9),
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                start_new_session=True,  # What Ctrl-C means is for this process to decide.
            )
        if answer.exists():
            return pickle.loads(answer.read_bytes())
        if child.returncode < 0:
            return "killed", {}
        raise RuntimeError(f"PIQP's process gave no answer:\n{log.read_text(errors='replace')}")
