"""Run what may crash or take memory in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

_PROGRAM = """
import resource
{imports}
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 10**9,) * 2)
{statements}
"""


def confined(imports, statements):
    """What the statements print, given 1 GB more than the imports take."""
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a limit on memory")
    program = _PROGRAM.format(imports=imports, statements=statements)
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=root, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
