"""The command line: arguments and exit statuses. Each command imports what it needs when it runs."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from rdm_pyomo import __version__
from rdm_pyomo.cli import calibrate, capacity, files, place, solve, study, tags
from rdm_pyomo.cli.common import INPUT_ERROR, INTERRUPTED
from rdm_pyomo.errors import InputError, NetworkError
from rdm_pyomo.wording import harmless

_M_ARENA_MAX = -8  # from malloc.h
_STATUSES = (
    "exit status: 0 done, 1 some times or samples failed, 2 the input is wrong, "
    "3 the measurements are proved to contradict, 130 interrupted"
)


def argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rdm-pyomo",
        description="Guaranteed bounds on the voltages, currents and loads of a distribution feeder.",
        epilog=_STATUSES,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (solve, calibrate, capacity, place, files, tags, study):
        module.add_commands(commands)
    return parser


def command() -> int:
    """`main`, in a process of its own, which it may therefore tune."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # estimates use one; idle ones spin as they start
    os.environ.setdefault("RUST_LOG", "error")  # or the NLP solver warns of each first attempt that fails
    gc.set_threshold(500_000)  # most objects live to the end, so looking for cycles is wasted
    _share_one_heap()
    status = main()
    gc.freeze()
    return status


def _share_one_heap() -> None:
    """Or glibc gives each thread its own, and none can use the arrays that another has freed."""
    if sys.platform == "linux":
        with suppress(ImportError, AttributeError):
            import ctypes

            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack ±, or a user's letters
    options = argument_parser().parse_args(arguments)
    options.arguments = sys.argv[1:] if arguments is None else [str(each) for each in arguments]
    try:
        status: int = options.run(options)
        sys.stdout.flush()
    except InputError as error:
        file = f"{options.network}: " if isinstance(error, NetworkError) else ""
        for problem in error.problems:
            print(f"error: {harmless(file + problem)}", file=sys.stderr)
        return INPUT_ERROR
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as under `| head`; the files are written before anything is printed
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status
