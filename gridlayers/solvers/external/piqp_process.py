"""One call of PIQP. Run as a script, it reads the call from one file and answers in another.

PIQP holds the GIL and has no callback, so only a process of its own can be stopped in a long solve.
This file imports nothing from the package, so that such a process starts quickly.
"""

import pickle
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import piqp


def call(data: tuple[Any, ...], settings: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The name of PIQP's status and its vectors, for the arguments of its ``setup``."""
    solver: Any = piqp.DenseSolver() if isinstance(data[0], np.ndarray) else piqp.SparseSolver()
    for name, value in settings.items():
        setattr(solver.settings, name, value)
    solver.setup(*data)
    status, names = solver.solve(), ("x", "y", "z_l", "z_u", "z_bl", "z_bu")
    return status.name, {name: np.array(getattr(solver.result, name)) for name in names}


if __name__ == "__main__":
    given, answer = map(Path, sys.argv[1:])
    unfinished = answer.with_suffix(".part")
    unfinished.write_bytes(pickle.dumps(call(*pickle.loads(given.read_bytes()))))
    unfinished.replace(answer)
