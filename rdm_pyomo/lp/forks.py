"""Work in a copy of this process, for steps too short to let threads run side by side.

Only the command's own process is copied: a caller's program may have threads that hold locks.
"""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from rdm_pyomo.lp.threads import cores

Block = TypeVar("Block")
Done = TypeVar("Done")

WORTH_A_FORK = 1000  # targets of an LP

_own_processes: set[int] = set()


def allow_forks() -> None:
    if sys.platform == "linux":  # other systems' libraries do not survive one
        _own_processes.add(os.getpid())


def can_fork() -> bool:
    return os.getpid() in _own_processes and cores() > 1


@contextmanager
def beside(work: Callable[[], Done]) -> Iterator[Callable[[], Done]]:
    """Starts `work`, and gives a function that waits for its result. Any other effect of it is lost.

    If there can be no copy, or the copy fails, that function does the work itself.
    """
    reading, writing = os.pipe()
    child = None
    # Python warns of any other thread, but the copy takes no lock that one could be holding.
    with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork() if can_fork() else None
    if child == 0:
        try:
            os.close(reading)
            with os.fdopen(writing, "wb") as sent:
                pickle.dump(work(), sent, pickle.HIGHEST_PROTOCOL)
        finally:
            os._exit(0)
    os.close(writing)

    def result() -> Done:
        with suppress(EOFError, pickle.UnpicklingError):
            done: Done = pickle.load(stream)
            return done
        return work()

    try:
        with os.fdopen(reading, "rb") as stream:
            yield result
    finally:
        if child:
            with suppress(ChildProcessError, ProcessLookupError):  # where children are reaped unasked
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def in_halves(work: Callable[[Block], Done], blocks: Sequence[Block], sizes: Sequence[int]) -> Iterator[Done]:
    """Like map, with a copy taking the later blocks: about half of the total size."""
    first = min(range(1, len(sizes)), key=lambda k: abs(2 * sum(sizes[:k]) - sum(sizes)))
    with beside(lambda: list(map(work, blocks[first:]))) as rest:
        yield from map(work, blocks[:first])
        yield from rest()
