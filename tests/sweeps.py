"""Sweeps whose first cases run in `make test`, and the rest in `make test-all`."""

import pytest


def sweep(cases, quick=1):
    """The cases as parameters, all but the first few marked slow. A tuple is several arguments."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]), marks=[pytest.mark.slow] * (n >= quick)
        )
        for n, case in enumerate(cases)
    ]
