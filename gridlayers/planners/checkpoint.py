"""Checkpoints: the state of a method, and what run it belongs to."""

import dataclasses
import math
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.planners.gradient.settings import Settings
from gridlayers.problem import files
from gridlayers.problem.problem import Problem
from gridlayers.problem.ranks import Ranks
from gridlayers.problem.result import Plan, check_fingerprint, plan_content, plan_from

# Format 1 lists these kinds even where nothing is free. Later kinds count only where something is,
# so that adding one leaves older checkpoints valid.
_FIRST_KINDS = ("generators", "lines", "links", "storage_units", "stores")
# What a run in format 1 was, in the keys that the format lacks.
_FIRST_RUN = {"method": "gradient", "daily": True}


class Checkpoint:
    """The file at ``path``, which only rank 0 touches; with no path, nothing is kept.

    Attributes:
        saved: The run that the file belongs to; empty if there is no file yet.
        run: What two calls must share to be the same run, by the names that a user knows.
        kept, writes: Whether there is to be a file, and whether this process writes it.
    """

    def __init__(self, path: files.PathLike | None, ranks: Ranks) -> None:
        self._path, self.writes = path or "", path is not None and ranks.rank == 0
        found, self.kept = self.writes and os.path.lexists(self._path), ranks.gather(self.writes)[0]
        self._content = ranks.gather(files.read(self._path, "checkpoint")[1] if found else None)[0]
        self.run: dict[str, Any] = {}
        self.saved: dict[str, Any] = {}
        if self._content is not None:
            if not isinstance(self._content.get("run"), dict):
                raise GridError(f"{path} is corrupt: it does not say what run it belongs to")
            # A setting newer than the file had its default when the file was written.
            fields = dataclasses.fields(Settings)
            later = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
            self.saved = _FIRST_RUN | later | self._content["run"]

    @property
    def daily(self) -> bool:
        """Whether the run began in format 1, whose default scenarios it must keep."""
        return bool(self.saved.get("daily"))

    @property
    def bound(self) -> tuple[float, tuple[str, ...]]:
        """The lower bound that the saved run had computed, and its assumptions."""
        return self._content.get("bound", (-math.inf, ()))

    def describe(self, problem: Problem, options: dict[str, Any]) -> None:
        """Say what this call's run is."""
        self._grid, self._watchlist, scenarios = (
            problem.source,
            problem.watchlist,
            problem.scenarios,
        )
        expand = {k: names for k, names in problem.expand.items() if names or k in _FIRST_KINDS}
        self.run = options | {
            "loss": re.sub(r" at 0x[0-9a-f]+", "", repr(problem.loss)),
            "scenarios": files.digest(scenarios._identity()),
            "daily": self.daily,
            "expand": files.digest(expand),
            "devices": [getattr(each, "__name__", type(each).__name__) for each in problem.devices],
        }

    def save(self, state: dict[str, Any], plan: Plan | None, bound: tuple[Any, ...]) -> None:
        """Write a method's state, and its best plan for ``load_plan``."""
        content = {
            "run": self.run,
            "grid": [str(self._grid.name), self._grid.fingerprint],
            "state": state,
            "bound": bound,
            "outages": self._watchlist.pairs.tolist(),
            "plan": plan and plan_content(plan),
        }
        files.write(self._path, "checkpoint", content)

    def resume(self, load: Callable[[Any], None], reproduces: Callable[[], bool]) -> bool:
        """Put a method where the file left it, if there is a file."""
        path, content = self._path, self._content
        if content is None:
            return False
        if "grid" not in content:
            plan = plan_from(path, content.get("plan"))
            content["grid"] = [plan.grid_name, plan.fingerprint]
        check_fingerprint(path, content["grid"][0], content["grid"][1], self._grid)
        keys = self.run if self.saved["method"] == self.run["method"] else ["method"]
        changed = [key for key in keys if self.saved.get(key) != self.run[key]]
        if self.saved.get("subject_to") != self.run.get("subject_to"):
            changed = ["subject_to"]
        try:
            if not changed:
                self._watchlist.add(np.array(content.get("outages", ()), dtype=np.int64))
                load(content["state"])
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise GridError(f"{path} is corrupt: it holds no whole state ({error})") from None
        # A function's name says little, so see that it still gives what it gave.
        if changed or not reproduces():
            raise GridError(
                f"{path} belongs to a run that differs in {', '.join(changed or ['loss'])}. Choose "
                "another path; start=gl.load_plan(path) carries its best plan over"
            )
        return True
