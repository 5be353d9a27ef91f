"""Work for the time in which a reader only waits for another process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WORK: ContextVar[Callable[[], None] | None] = ContextVar("work", default=None)


@contextmanager
def meanwhile(work: Callable[[], None]) -> Iterator[None]:
    """Offer `work` to the readers in this block. It is done by the block's end, unless that fails."""
    token = _WORK.set(work)
    try:
        yield
        do_offered_work()
    finally:
        _WORK.reset(token)


def do_offered_work() -> None:
    if work := _WORK.get():
        _WORK.set(None)
        work()
