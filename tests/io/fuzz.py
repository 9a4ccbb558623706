"""Seeded damage to valid files. Each parser must answer, or raise a ``GridError``."""

import contextlib
import io
import json
import random
import re
import struct
import warnings
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.io import savemat
from scipy.sparse import csc_array

import gridlayers as gl
from gridlayers.errors import GridError
from gridlayers.io.read import read

MATRICES = {
    "bus": [[1, 3, 50, 0, 0], [2, 1, 0, 0, 0]],
    "gen": [[1, 0, 0, 0, 0, 1, 100, 1, 30, 0], [2, 0, 0, 0, 0, 1, 100, 1, 40, -5]],
    "branch": [[1, 2, 0, 0.1, 0, 80, 0, 0, 0, 0, 1, -30, 30]],
    "gencost": [[2, 0, 0, 3, 0.1, 10, 0, 0, 0, 0], [1, 0, 0, 3, 0, 0, 5, 50, 40, 900]],
    "dcline": [[1, 2, 1, 0, 0, 0, 0, 1, 1, -9, 9, 0, 0, 0, 0, 1, 0.01]],
}
CODE = (
    "function mpc = pair\n%{\nnotes\n%}\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    + "".join(f"mpc.{k} = {v};\n" for k, v in MATRICES.items()).replace("], [", "]; [")
    + "mpc.gen_name = {'a'; 'b'};\ndefine_constants;\n[PQ, PV] = idx_bus;\nk = [true false];\n"
    + "if 1\n mpc.bus(:, PD) = mpc.bus(1:end, PD) / 2 ^ -1;\nelse\n return\nend\n"
    + "mpc.gen(k, PMAX) = sqrt(9) * ...\n 10;\nmpc = toggle_dcline(mpc, 'on');\n"
)
FOLDER = {
    "network.csv": "name,pypsa_version\nours,1.4.0\n",
    "snapshots.csv": ",snapshot,objective\n0,2030-01-13 00:00,1\n1,2030-01-13 01:00,2\n",
    "buses.csv": "Our buses\nname;v_nom;note\na;220,5;x\nb;220,5;\nTotal;441;\n",
    "lines.csv": 'sep=|\nname|bus0|bus1|x|s_nom\n"l"|a|b|0.1|50\n',
    "generators.csv": "name,bus,p_nom,p_nom_extendable\ng,a,100,True\nh,b,20.5,no\n",
    "generators-marginal_cost-pw.csv": (
        "name,h,h\nattribute,p_pu,marginal_cost\nbreakpoint,,\n0,0,0\n1,0.5,10\n2,1,30\n"
    ),
    "loads.csv": "name,bus\nd,b\n",
    "loads-p_set.csv": ",d\n0,10.5\n1,12\n",
}
_WORDS = [
    *"[](){};,:=+-*/^'\"%.|\t\n\0\xff ",
    *("", "0", "-1", "1e308", "-1e308", "1e-320", "1e18", "9" * 30, "9" * 5000, "NaN", "Inf"),
    *("[]", "{}", "''", "{[]}", "{{1}}", "end", "if", "else", "true", "mpc", "mpc.bus", "1:0"),
    *("name", "snapshot", "period", "bus", "Total", "sep=", "9999-99-99", "0001-01-01", "null"),
]
_SIZES = [*range(20), 255, 0x800, 0x10001, 0x40001, 30_000, 2**31 - 1, 2**32 - 1]


def damaged_text(text, rng):
    """A few words or lines replaced, added, repeated or dropped, and now and then the end cut."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        by_line = rng.random() < 0.2
        parts = text.splitlines(True) if by_line else re.findall(r"[\w.]+|\W", text)
        if parts:
            at, new = rng.randrange(len(parts)), rng.choice(rng.choice([_WORDS, _WORDS, parts]))
            parts[at] = rng.choice([new, new, new + parts[at], ""])
        text = "".join(parts)
    return text[: rng.randrange(len(text) + 1)] if rng.random() < 0.05 else text


def damaged_bytes(raw, rng, start=0):
    raw = bytearray(raw)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(start, len(raw) - 4)
        if rng.random() < 0.5:
            raw[at] = rng.randrange(256)
        else:
            struct.pack_into("<I", raw, at - at % 4, rng.choice(_SIZES))
    return bytes(raw[: rng.randrange(len(raw))] if rng.random() < 0.05 else raw)


def _saved(variables, **options):
    savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def code(folder):
    def attempt(rng):
        (folder / "case.m").write_text(damaged_text(CODE, rng), encoding="latin-1")
        read(folder / "case.m")

    return attempt


def mat(folder):
    flat = MATRICES | {"version": "2", "baseMVA": 100.0, "bus": csc_array(MATRICES["bus"])}
    nested = {"gen_name": np.array(["a", "b"], dtype=object), "internal": {"y": np.eye(2) * 1j}}
    new, old = _saved({"mpc": flat | nested}), _saved(flat, format="4")

    def attempt(rng):
        raw = damaged_bytes(old, rng) if rng.random() < 0.2 else damaged_bytes(new, rng, 124)
        if raw.startswith(b"MATLAB") and rng.random() < 0.3:
            packed = zlib.compress(raw[128:])
            raw = raw[:128] + struct.pack("<II", 15, len(packed)) + packed
        (folder / "case.mat").write_bytes(raw)
        read(folder / "case.mat")

    return attempt


def _folders(folder, parse):
    def attempt(rng):
        spoilt = rng.choice(list(FOLDER))
        for name, text in FOLDER.items():
            text = damaged_text(text, rng) if name == spoilt else text
            (folder / name).write_text(text, encoding="latin-1")
        parse(folder)

    return attempt


def sheets(folder):
    """Our own part of reading a CSV folder, which is far quicker than PyPSA's."""
    from gridlayers.io.pypsa.formats.folder import open_folder
    from gridlayers.io.pypsa.formats.layout import Layout
    from gridlayers.io.pypsa.library import quiet_pypsa

    with quiet_pypsa() as pypsa:
        layout = Layout(pypsa.Network())
    return _folders(folder, lambda path: open_folder(path, layout))


def networks(folder):
    return _folders(folder, read)


def plans(folder):
    """Released plans and checkpoints, half of them with a checksum that hides the damage."""
    from gridlayers.problem.files import digest

    saved = Path(__file__).parents[1] / "saved/fixtures"
    texts = [(saved / name).read_text() for name in ("plan-v1.json", "checkpoint-v1.json")]

    def attempt(rng):
        text = damaged_text(rng.choice(texts), rng)
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if rng.random() < 0.5:
                document = json.loads(text)
                text = json.dumps(document | {"sha256": digest(document["content"])})
        (folder / "plan.json").write_text(text, encoding="latin-1")
        gl.load_plan(folder / "plan.json")

    return attempt


def run(target, folder, seeds):
    """How many of the inputs were read, and how many refused."""
    attempt, outcomes = target(Path(folder)), Counter()
    for seed in seeds:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                attempt(random.Random(seed))
            outcomes["read"] += 1
        except GridError:
            outcomes["refused"] += 1
        except Exception as error:
            raise AssertionError(f"{target.__name__}, seed {seed}: {error!r}") from error
    return outcomes["read"], outcomes["refused"]
