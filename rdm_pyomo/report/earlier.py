"""Making way for a run's files, so that earlier results are neither lost nor taken for its own."""

import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rdm_pyomo.errors import InputError

BOUNDS, VERDICTS, REPORT, SUMMARY = "bounds.csv", "verdicts.csv", "report.html", "summary.json"
POINT, PLACEMENT, CUSTOMERS = "point.csv", "placement.csv", "customers.csv"
CAPACITY, CAPACITY_LEAST = "capacity.csv", "capacity_least.csv"
# The summary is the first to go and the last to come, so it stands only beside a whole set.
_RESULTS = (SUMMARY, REPORT, PLACEMENT, CAPACITY, CAPACITY_LEAST, CUSTOMERS, VERDICTS, POINT, BOUNDS)
_SUMMARY_HEAD = 2000  # bytes; a series says within these whether it can be resumed


def make_way(folder: Path, inputs: Iterable[str | Path | None] = (), names: Sequence[str] = _RESULTS) -> None:
    """Check that the folder can be written, and move earlier results in it to a folder inside it.

    Args:
        folder: Where the run will write.
        inputs: The files that the run reads. If one of them would be moved, nothing is.
        names: The files that the run may write.

    Raises:
        InputError: If the folder cannot be written, or an input is in the way.
    """
    with _locked(folder):
        _move_aside(folder, inputs, names)


@contextmanager
def publishing(folder: Path, names: Sequence[str] = _RESULTS) -> Iterator[None]:
    """Write a run's files within this. Another run into the folder waits, so that two sets never mix.

    If another run has finished there since `make_way`, its results are moved aside first.
    """
    with suppress(OSError):  # `_move_aside` names the cause
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        _move_aside(folder, (), names)
        yield


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system frees the lock if the process dies. Windows and some network drives have no such lock."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # a forked child may share it
        yield


def _move_aside(folder: Path, inputs: Iterable[str | Path | None], names: Sequence[str]) -> None:
    old = [name for name in names if os.path.lexists(folder / name)]
    aside = folder / _place_for(folder, old, names)
    touched = [place / name for place in (folder, aside) for name in names] if old else []
    try:
        for given in filter(None, inputs):
            if os.path.exists(given) and any(path.exists() and path.samefile(given) for path in touched):  # noqa: PTH110
                raise InputError(
                    f"{given}: writing results to {folder} would replace this input; copy it elsewhere "
                    "or choose another folder. Nothing was changed."
                )
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest).close()
        for path in touched:
            if path.is_dir():
                raise InputError(f"{path}: a folder has the name of a result file")
        if old:
            aside.mkdir(exist_ok=True)
            for name in names:
                (aside / name).unlink(missing_ok=True)
            for name in old:
                (folder / name).replace(aside / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror or error}") from None


def _place_for(folder: Path, old: list[str], names: Sequence[str]) -> str:
    """A diagnosis and a part of a series have places of their own, so they never push out whole results."""
    if BOUNDS in names and BOUNDS not in old:
        return "previous-contradiction"
    with suppress(OSError), (folder / SUMMARY).open("rb") as summary:
        if SUMMARY in old and b'"resumable": true' in summary.read(_SUMMARY_HEAD):
            return "previous-unfinished"
    return "previous"
