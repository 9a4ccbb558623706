import json
import logging
import os
import signal
from functools import cache
from pathlib import Path

import pytest
import torch

import gridlayers as gl

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("GRIDLAYERS_DATA", ROOT.parent / "shared" / "data"))

# The suite runs one worker per core; tests of threading raise this themselves.
torch.set_num_threads(1)
# Whichever test came first would find the notice of compiling in its output.
logging.getLogger("gridlayers").setLevel(logging.ERROR)
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data():
    """The folder of real networks. Without it tests skip, except in CI, where they fail."""
    if not (DATA / "reference.json").exists():
        reason = f"no reference networks in {DATA}; set GRIDLAYERS_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return DATA


@pytest.fixture(scope="session")
def reference(data):
    return json.loads((data / "reference.json").read_text())


@pytest.fixture(scope="session")
def network(data):
    """Read a real network by file name, once per worker."""
    return cache(lambda name: gl.read(data / name))


@pytest.fixture(scope="session")
def rts(network):
    return network("rts-gmlc.nc")
