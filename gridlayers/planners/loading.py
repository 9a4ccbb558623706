"""``gl.load_plan``."""

from gridlayers.errors import GridError
from gridlayers.expansion.sensitivities import with_grid
from gridlayers.grid.grid import Grid
from gridlayers.problem import files
from gridlayers.problem.result import Plan, check_fingerprint, plan_from


def load_plan(path: files.PathLike, grid: Grid | None = None) -> Plan:
    """Read a saved plan, or the best plan in a checkpoint. Nothing in the file is executed.

    Args:
        path: A file that ``Plan.save``, or ``gl.plan`` with a ``checkpoint``, wrote.
        grid: If given, a plan made for any other grid is refused. ``Plan.sensitivities`` needs it.

    Returns:
        The :class:`Plan`.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.cases.garver()
        >>> gl.plan(grid, gl.CostLoss(), steps=5).save("plan.json")
        >>> gl.load_plan("plan.json", grid).stop_reason
        'step limit'
    """
    kind, content = files.read(path, "plan", "checkpoint")
    if kind == "checkpoint" and content.get("plan", 0) is None:
        raise GridError(f"{path} holds no plan yet: its run had not found a feasible one")
    plan = plan_from(path, content if kind == "plan" else content.get("plan"))
    if grid is None:
        return plan
    check_fingerprint(path, plan.grid_name, plan.fingerprint, grid)
    return with_grid(plan, grid)
