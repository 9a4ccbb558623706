"""The commands and their flags. This module imports neither PyTorch nor NumPy."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from gridlayers import __version__
from gridlayers.cli.console import is_first_rank

KINDS = ("generators", "lines", "links", "storage_units", "stores")

_EXAMPLES = """examples:
  gridlayers inspect network.nc
  gridlayers plan garver
  gridlayers plan network.nc --periods 24 --emissions-weight 400 --out results
  gridlayers dispatch network.nc --plan results/plan.json --peak-load 1"""
_DIVISIBLE_ONLY = (
    *("batch_size", "lr", "smoothing", "start_from", "checkpoint", "solver", "method"),
    *("at_most", "at_least"),
)
_TARGETS = ("emissions", "shed", "cost", "investment")


class UsageError(Exception):
    """The arguments make no command."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> None:
        if is_first_rank():
            super().print_help(file)


def _checked(convert: Callable[[str], float], good: Callable[[float], bool], wanted: str) -> Any:
    def read(text: str) -> float:
        try:
            if good(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return read


def _share(text: str) -> float:
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


_COUNT = _checked(int, lambda n: n >= 1, "a whole number of at least 1")
_WHOLE = _checked(int, lambda n: 0 <= n < 2**63, "a whole number of at least 0")
_AMOUNT = _checked(float, lambda x: 0 <= x < math.inf, "a finite number of at least 0")
_POSITIVE = _checked(float, lambda x: 0 < x < math.inf, "a finite number above 0")
_SHARE = _checked(_share, lambda x: 0 <= x < 1, "a share below 1, such as 0.01 or 1%")
_WEIGHT = _checked(_share, lambda x: 0 <= x <= 1, "a share from 0 to 1, such as 0.5 or 50%")


def _shed_cost(text: str) -> float | None:
    return None if text.lower() == "none" else _AMOUNT(text)


def _path(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return text


def _target(text: str) -> tuple[str, float]:
    name, equals, limit = text.partition("=")
    if not equals or name not in _TARGETS:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME=LIMIT with one of {', '.join(_TARGETS)}"
        )
    return name, _checked(float, math.isfinite, "a finite number")(limit)


def _kinds(text: str) -> list[str]:
    kinds = [word.strip().replace("-", "_") for word in text.split(",")]
    for kind in kinds:
        if kind not in KINDS:
            raise argparse.ArgumentTypeError(f"{kind!r} is not one of {', '.join(KINDS)}")
    return kinds


def _numbers(text: str) -> list[range]:
    """``0,5,10-19,7:8784:549`` as ranges; a dash includes its end, and a colon does not."""
    ranges = []
    for part in text.split(","):
        try:
            first, dash, last = part.partition("-")
            if ":" in part:
                numbers = range(*map(int, part.split(":")))
            else:
                numbers = range(int(first), int(last if dash else first) + 1)
        except (TypeError, ValueError):
            numbers = range(0)
        if not numbers or numbers.start < 0 or numbers.step < 0:
            raise argparse.ArgumentTypeError(f"{part!r} is not like 5, 10-19 or 0:365:7")
        ranges.append(numbers)
    return ranges


def _add_grid(parser: _Parser) -> None:
    parser.add_argument(
        "grid",
        metavar="GRID",
        help="a PyPSA .nc, .h5 or .xlsx file or CSV folder, a MATPOWER .m or .mat file, or a "
        "built-in grid: garver, synthetic, or synthetic:buses=100,days=16,seed=1",
    )
    add = parser.add_argument_group("reading the grid").add_argument
    add(
        "--shed-cost",
        type=_shed_cost,
        default=argparse.SUPPRESS,
        metavar="$/MWh",
        help="the cost of unserved load, or 'none' to forbid shedding (default: 500)",
    )
    add(
        "--carbon-price",
        type=_AMOUNT,
        default=0.0,
        metavar="$/t",
        help="emitters pay this, which changes the dispatch and the prices (default: 0)",
    )
    add("--encoding", metavar="NAME", help="the code page of text files that are not UTF-8")
    add(
        "--ignore",
        action="append",
        default=[],
        metavar="WHAT",
        help="read the file without this; a refusal says what to write",
    )
    add("--relax-commitment", action="store_true", help="read committable units as fully flexible")
    add(
        "--fixed-reactance",
        action="store_true",
        help="keep each line's reactance as its capacity grows, as PyPSA does",
    )


def _add_security(parser: _Parser) -> None:
    parser.add_argument(
        "--secure",
        action="store_true",
        help="keep every line within its limit after the outage of any one line",
    )


def _add_scenarios(parser: _Parser) -> None:
    about = "All scenarios are used by default. Selections add up."
    add = parser.add_argument_group("scenarios", about).add_argument
    add(
        "--periods",
        type=_COUNT,
        metavar="N",
        help="snapshots per scenario (default: all if storage, ramps or a cap tie them together, "
        "but only the joint method takes a large horizon whole; with a selection, as a rule a day)",
    )
    add("--scenarios", type=_numbers, metavar="LIST", help="by number from 0: 5,10-19,0:365:7")
    add("--peak-load", type=_COUNT, metavar="K", help="the K with the highest demand")
    add("--peak-renewable", type=_COUNT, metavar="K", help="the K with most renewable energy")
    add("--solver", choices=("auto", "torch", "piqp", "diffcp", "moreau"), help="(default: auto)")


def _add_objective(parser: _Parser) -> None:
    about = "Investment plus a weighted sum, in $/h. No weight changes how the market dispatches."
    add = parser.add_argument_group("objective", about).add_argument
    add(
        "--emissions-weight",
        type=_AMOUNT,
        default=0.0,
        metavar="$/t",
        help="counted by the planner alone, beyond the --carbon-price that the market pays "
        "(default: 0)",
    )
    add(
        "--shed-weight",
        type=_AMOUNT,
        default=0.0,
        metavar="$/MWh",
        help="on unserved load, beyond --shed-cost (default: 0)",
    )
    add(
        "--cost-weight",
        type=_AMOUNT,
        metavar="X",
        help="on dispatch cost and carbon payments (1; 0 with --profit)",
    )
    add(
        "--profit",
        action="append",
        metavar="NAME",
        help="maximise the profit of this generator, storage unit or store; repeat for several",
    )
    add(
        "--cvar-weight",
        type=_WEIGHT,
        metavar="SHARE",
        help="put this share of the weight on the worst scenarios; PyPSA's omega (default: 0)",
    )
    add(
        "--cvar-level",
        type=_SHARE,
        metavar="SHARE",
        help="the worst are those beyond this share of them; PyPSA's alpha (default: 0.95)",
    )
    for flag, about in (
        ("--at-most", "a target for emissions (t/h), shed (MW), cost or investment ($/h)"),
        ("--at-least", "the same from below; repeat either for several targets"),
    ):
        add(flag, type=_target, action="append", metavar="NAME=LIMIT", help=about)
    add("--expand", type=_kinds, metavar="KINDS", help=f"some of {', '.join(KINDS)} (default: all)")


def _add_search(parser: _Parser) -> None:
    add = parser.add_argument_group("search", "Ctrl-C keeps the best plan so far.").add_argument
    add(
        "--method",
        choices=("auto", "joint", "cuts", "gradient"),
        help="joint and cuts prove the optimum of a convex problem, and gradient suits any; "
        "auto, the default, chooses by the problem",
    )
    add("--time-limit", type=_POSITIVE, metavar="SECONDS", help="(default: none; 600 for units)")
    add("--steps", type=_WHOLE, metavar="N", help="the most steps; makes auto take the descent")
    add("--batch-size", type=_COUNT, metavar="N", help="scenarios per step")
    add("--lr", type=_POSITIVE, metavar="X", help="the first step size")
    add("--smoothing", type=_AMOUNT, metavar="X", help="of gradients, as a share of typical cost")
    add("--seed", type=_WHOLE, metavar="N", help="for minibatches and random starts (default: 0)")
    # Not --start: torchrun takes that for an abbreviation of its own --start-method.
    add(
        "--start-from",
        type=_path,
        metavar="START",
        help="current (default), random, relaxation, or a saved plan",
    )
    add("--bound", action="store_true", help="report a lower bound and the gap after a descent too")
    add(
        "--gap",
        type=_SHARE,
        metavar="SHARE",
        help="stop once (objective - bound) / objective is this small: 0.01 or 1%%",
    )
    add("--checkpoint", type=_path, metavar="FILE", help="save progress here, and resume from it")
    add = parser.add_argument_group("whole units").add_argument
    add("--whole-units", action="store_true", help="build assets with a unit size in whole units")
    add("--exact", action="store_true", help="solve the mixed-integer program instead of rounding")


def _add_saved_plan(parser: _Parser) -> None:
    parser.add_argument(
        "--plan", type=_path, metavar="FILE", help="build this saved plan or checkpoint first"
    )


def _add_check(parser: _Parser) -> None:
    parser.add_argument(
        "--check-outages",
        action="store_true",
        help="show which lines the outage of any one line would overload",
    )


def _add_outages(parser: _Parser) -> None:
    add = parser.add_argument_group("forced outages").add_argument
    add("--outage-rate", type=_WEIGHT, metavar="SHARE", help="of every generator: 0.05 or 5%%")
    add("--repair-time", type=_POSITIVE, metavar="HOURS", help="of every generator (default: 24)")
    add(
        "--outages",
        type=_path,
        metavar="CSV",
        help="rows of outage_rate, with any of kind, name, carrier and repair_time",
    )
    add("--samples", type=_COUNT, default=100, metavar="N", help="of outages (default: 100)")
    add("--seed", type=_WHOLE, default=0, metavar="N", help="(default: 0)")
    add("--credits", action="store_true", help="give each asset's marginal capacity credit too")


def _add_output(parser: _Parser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", type=_path, metavar="FOLDER", help="write the results, tables and figures here")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--quiet", action="store_true", help="show no progress")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    parser = _Parser(
        prog="gridlayers",
        description="Plan electricity grids with gradients of the market's dispatch.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"gridlayers {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, about, parts in (
        (
            "plan",
            "choose what to build",
            (_add_security, _add_scenarios, _add_objective, _add_search),
        ),
        (
            "dispatch",
            "run the market at least cost",
            (_add_security, _add_check, _add_saved_plan, _add_scenarios),
        ),
        (
            "adequacy",
            "estimate the load that forced outages leave unserved",
            (_add_outages, _add_saved_plan, _add_scenarios),
        ),
        ("inspect", "check a grid and show what it holds", ()),
    ):
        command = commands.add_parser(
            name, help=about, description=f"{about.capitalize()}.", usage="%(prog)s GRID [options]"
        )
        for add in (_add_grid, *parts, _add_output):
            add(command)
    about = "compile the solver now, so that no later run waits for it"
    command = commands.add_parser("compile", help=about, description=f"{about.capitalize()}.")
    command.set_defaults(quiet=False, overwrite=False)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, checked as far as they can be without the grid."""
    args, unknown = build_parser().parse_known_args(argv)
    if args.command is None:
        raise UsageError(
            "choose a command: plan, dispatch, adequacy, inspect or compile (see --help)"
        )
    if unknown:
        raise UsageError(
            f"unrecognised arguments: {' '.join(unknown)} (see gridlayers {args.command} --help)"
        )
    if args.overwrite and args.out is None:
        raise UsageError("--overwrite needs --out")
    if args.command == "plan":
        _check_plan(args)
    return args


def _check_plan(args: argparse.Namespace) -> None:
    for name in _DIVISIBLE_ONLY if args.whole_units else ("exact",):
        if getattr(args, name) is not None and getattr(args, name) is not False:
            rule = "does not go with" if args.whole_units else "needs"
            raise UsageError(f"--{name.replace('_', '-')} {rule} --whole-units")
    if args.cvar_level is None:
        args.cvar_level = 0.95
    elif args.cvar_weight is None:
        raise UsageError("--cvar-level needs --cvar-weight")
    if args.cost_weight is None:
        args.cost_weight = 0.0 if args.profit else 1.0
    if not (args.cost_weight or args.emissions_weight or args.shed_weight or args.profit):
        raise UsageError("--cost-weight 0 needs --emissions-weight, --shed-weight or --profit")
