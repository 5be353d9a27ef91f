"""Blocks of array work on several cores. NumPy and SciPy release the interpreter's lock while they run."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Block = TypeVar("Block")
Done = TypeVar("Done")

_MOST_THREADS = 4  # each holds a block in memory, and more would queue for the lock


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(work: Callable[[Block], Done], blocks: Sequence[Block]) -> Iterator[Done]:
    """Like map. Inside a worker process or thread it uses one core, since its siblings have the others."""
    alone = multiprocessing.parent_process() is None and threading.current_thread() is threading.main_thread()
    threads = min(cores(), _MOST_THREADS, len(blocks)) if alone else 1
    if threads <= 1:
        yield from map(work, blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Done]] = deque()
        for block in blocks:
            running.append(pool.submit(copy_context().run, work, block))  # the context holds np.errstate
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
