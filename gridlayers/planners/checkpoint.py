"""Checkpoints: the state of a descent, and what run it belongs to."""

import dataclasses
import os
import re
from typing import Any

from gridlayers.errors import GridError
from gridlayers.planners.gradient.descent import Descent
from gridlayers.problem import files
from gridlayers.problem.result import Plan, check_fingerprint, plan_content, plan_from

# Format 1 lists these kinds even where nothing is free. Later kinds count only where something is,
# so that adding one leaves older checkpoints valid.
_FIRST_KINDS = ("generators", "lines", "links", "storage_units", "stores")


def describe_run(descent: Descent, start: str) -> dict[str, Any]:
    """What two calls must share to be the same run, by the names that a user knows."""
    problem = descent.landscape.problem
    scenarios = problem.scenarios
    return dataclasses.asdict(descent.settings) | {
        "loss": re.sub(r" at 0x[0-9a-f]+", "", repr(problem.loss)),
        "scenarios": files.digest(
            [scenarios.grid.fingerprint, scenarios.periods, scenarios.indices.tolist()]
        ),
        "expand": files.digest(
            {kind: names for kind, names in problem.expand.items() if names or kind in _FIRST_KINDS}
        ),
        "devices": [getattr(each, "__name__", type(each).__name__) for each in problem.devices],
        "optimizer": descent.rule.name,
        "start": start,
    }


def _defaults(settings: Any) -> dict[str, Any]:
    fields = dataclasses.fields(settings)
    return {each.name: each.default for each in fields if each.default is not dataclasses.MISSING}


class Checkpoint:
    """The file at ``path``, which only rank 0 touches."""

    def __init__(self, path: files.PathLike, descent: Descent, run: dict[str, Any]) -> None:
        self._path, self._descent, self._run = path, descent, run
        self._problem = descent.landscape.problem

    def save(self, plan: Plan) -> None:
        """Write the descent's state, and its best plan for ``load_plan``."""
        if self._problem.ranks.rank == 0:
            state = self._descent.state_dict()
            content = {"run": self._run, "state": state, "plan": plan_content(plan)}
            files.write(self._path, "checkpoint", content)

    def resume(self) -> bool:
        """Put the descent where the file left it, if there is a file."""
        ranks, path, content = self._problem.ranks, self._path, None
        if ranks.rank == 0 and os.path.lexists(path):
            content = files.read(path, "checkpoint")[1]
        content = ranks.gather(content)[0]
        if content is None:
            return False
        check_fingerprint(path, plan_from(path, content.get("plan")), self._problem.grid)
        try:
            # A setting newer than the file had its default when the file was written.
            saved = _defaults(self._descent.settings) | content["run"]
            changed = [key for key, value in self._run.items() if saved[key] != value]
            if not changed:
                self._descent.load_state_dict(content["state"])
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise GridError(f"{path} is corrupt: it holds no whole state ({error})") from None
        if changed or not self._same_objective():
            raise GridError(
                f"{path} belongs to a run that differs in {', '.join(changed or ['loss'])}. Choose "
                "another path; start=gl.load_plan(path) carries its best plan over"
            )
        return True

    def _same_objective(self) -> bool:
        """A function's name says little, so see that it still gives what it gave."""
        best = self._descent.best
        now = self._descent.landscape.best_of([best.sizes]).figures.objective
        size = abs(best.figures.objective) + abs(best.figures.cost)
        return abs(now - best.figures.objective) <= 1e-4 * size + 1e-6
