"""The time that an estimate may take, and the count of what it has done."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Told the name of a stage, the work done in it, and all of its work.
Progress = Callable[[str, int, int], None]


class Budget:
    """Work stops at the next safe point once the time is up or Ctrl-C is pressed."""

    def __init__(self, seconds: float | None = None, progress: Progress | None = None) -> None:
        self._start = time.monotonic()
        self._limit = math.inf if seconds is None else seconds
        self._progress = progress
        self._portion_ends = math.inf
        self._is_catching = False
        self._done = self._total = 0
        self._stage = ""
        self.interrupted = False
        #: whether any work was left undone for want of time
        self.cut_short = False
        #: the LPs, and how many of them went to HiGHS
        self.solves = self.simplex_solves = 0
        self.failed_solves = 0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        """Seconds; negative once the time is up."""
        return min(self._limit, self._portion_ends) - self.elapsed

    @property
    def why_stopped(self) -> str:
        return "The run was interrupted" if self.interrupted else "The time limit was reached"

    def spent(self, grace: float = 0.0) -> bool:
        """Whether to skip the next piece of work. Cheap and valuable work may run `grace` seconds over."""
        over = self.remaining + grace <= 0
        self.cut_short |= over
        return over

    @contextmanager
    def portion(self, share: float) -> Iterator[None]:
        """Within this, the time is up once a share of what is left now has gone."""
        before, self._portion_ends = (
            self._portion_ends,
            self.elapsed + min(share * self.remaining, self.remaining),
        )
        try:
            yield
        finally:
            self._portion_ends = before

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Within this, a first Ctrl-C ends the time, and a second one raises as usual."""
        previous = signal.getsignal(signal.SIGINT)
        is_main = threading.current_thread() is threading.main_thread()
        if self._is_catching or not (is_main and callable(previous)):
            yield
            return

        def stop(*_: object) -> None:
            self.interrupted, self._limit = True, min(self._limit, self.elapsed)
            signal.signal(signal.SIGINT, previous)

        signal.signal(signal.SIGINT, stop)
        self._is_catching = True
        try:
            yield
        finally:
            self._is_catching = False
            signal.signal(signal.SIGINT, previous)

    @contextmanager
    def counting(self, stage: str, total: int) -> Iterator[Callable[[int], None]]:
        """For a job of many estimates: show its own progress in place of theirs. Gives a way to add to it."""
        progress, self._progress, done = self._progress, None, 0

        def advance(work: int) -> None:
            nonlocal done
            done += work
            if progress:
                progress(stage, done, total)

        advance(0)
        try:
            yield advance
        finally:
            self._progress = progress

    def begin(self, stage: str) -> None:
        self._stage = stage
        self.expect(0)

    def expect(self, total: int) -> None:
        self._done, self._total = 0, total
        self.advance(0)

    def advance(self, work: int) -> None:
        self._done += work
        if self._progress:
            self._progress(self._stage, self._done, self._total)
