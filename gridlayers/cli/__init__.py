"""The command line. Nothing heavy is imported until the arguments are known to be good."""

import importlib
import os
import sys
from collections.abc import Sequence

from gridlayers.cli.arguments import UsageError, parse
from gridlayers.cli.console import FAILED, INTERRUPTED, MISUSED, Console, is_first_rank
from gridlayers.errors import DispatchError, GridError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``gridlayers`` with these arguments, by default the process's; return its exit code."""
    try:
        args = parse(argv)
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except UsageError as error:
        Console().error(str(error))
        # torchrun ends the job when any rank fails, which could be before rank 0 has said why.
        return MISUSED if is_first_rank() else 0
    if not (is_first_rank() or (args.command == "plan" and not args.whole_units)):
        return 0  # only the descent is shared among ranks
    with Console(quiet=args.quiet) as console:
        try:
            console.status("Starting")
            return int(importlib.import_module(f"{__name__}.{args.command}").run(args, console))
        except BrokenPipeError:
            # The reader has gone, so Python's last flush would fail too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (GridError, DispatchError, ModuleNotFoundError, OSError) as error:
            console.error(str(error))
        except MemoryError:
            console.error("out of memory; try fewer --periods, or fewer --scenarios")
        except (KeyboardInterrupt, SystemError) as error:
            if not _is_interrupt(error):
                raise
            console.error("interrupted")
            return INTERRUPTED
    return FAILED


def _is_interrupt(error: BaseException | None) -> bool:
    """Compiled code wraps Ctrl-C in a SystemError."""
    return isinstance(error, KeyboardInterrupt) or (
        isinstance(error, SystemError) and _is_interrupt(error.__cause__)
    )
