"""One task over many jobs, on local processes or on a Dask cluster, with the results in order."""

import gc
import logging
import os
import pickle
import signal
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from rdm_pyomo.errors import InputError, import_extra

Job = TypeVar("Job")
Done = TypeVar("Done")
#: Asked again and again while a result is awaited. Once it is true, the wait ends.
Stop = Callable[[], bool]

_AHEAD = 4  # jobs handed out for each worker; this many results at most wait for their turn
_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 5
_WATCH_SECONDS = 0.5
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # by default, a job would look for cycles a hundred times
# Or glibc gives each job's arrays back to the system, and the next job waits for new pages.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
# Pyomo redirects the process's output while it loads HiGHS, and the BLAS limit is the process's too.
_ONE_JOB_AT_A_TIME = threading.Lock()
_task_of_this_worker: dict[str, Callable[[Any], Any]] = {}  # one at most, under its pool's key


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a job that raised an error, or that took its worker down."""

    cause: str


class Stopped(Exception):
    """The pool's `stop` became true before a result came."""


_CRASH = Failure("its worker process died, perhaps for want of memory")


@dataclass(frozen=True)
class Workers:
    """Where jobs run: on one local process for each core, unless a field says otherwise."""

    processes: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.processes is not None and not (isinstance(self.processes, int) and self.processes >= 1):
            raise InputError(f"the number of workers must be 1 or more, not {self.processes}")
        if self.processes is not None and self.scheduler is not None:
            raise InputError(
                "give a number of workers or a scheduler, not both: a cluster has its own workers"
            )
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("the scheduler's address is blank; give one like tcp://HOST:8786")

    def map(
        self, task: Callable[[Job], Done], jobs: Iterable[Job], total: int, stop: Stop = lambda: False
    ) -> Generator[tuple[Job, Done | Failure], None, None]:
        """Each of the `total` jobs with its result, until `stop` is true. Closing this ends the workers."""
        with closing(self.start(task, total, stop)) as pool, suppress(Stopped):
            yield from pool.map(jobs)

    def start(self, task: Callable[[Job], Done], total: int, stop: Stop = lambda: False) -> "Pool[Job, Done]":
        """Workers for `total` jobs. The caller must close them.

        Each worker unpickles the task once and uses it for all its jobs, so a task's result must not depend
        on the jobs that it has done before.
        """
        if self.scheduler:
            return _Cluster(pickle.dumps(task), stop, self.scheduler)
        return _Local(pickle.dumps(task), stop, self.processes, total)


class Pool(ABC, Generic[Job, Done]):
    """Workers that are running. Waiting for a result raises Stopped once `stop` is true."""

    def __init__(self, stop: Stop) -> None:
        self._stop, self._key = stop, uuid.uuid4().hex
        self._waiting: deque[tuple[Job, Any]] = deque()  # the jobs under way, with their futures

    def map(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Done | Failure]]:
        """The results in order. Jobs are taken only as needed, so memory does not grow with their number."""
        for job in jobs:
            self._waiting.append((job, self._submit(job)))
            while len(self._waiting) >= _AHEAD * self._size():
                yield self._take_first()
        while self._waiting:
            yield self._take_first()

    def run(self, job: Job) -> Done | Failure:
        """One further job, whose result is needed before any that `map` has still to give."""
        self._waiting.appendleft((job, self._submit(job)))
        return self._take_first()[1]

    def _take_first(self) -> tuple[Job, Done | Failure]:
        job, future = self._waiting.popleft()
        return job, self._result(job, future)

    def _await(self, future: Any) -> Any:
        while not self._stop():
            with suppress(TimeoutError):
                return future.result(_POLL_SECONDS)
        raise Stopped

    @abstractmethod
    def close(self) -> None:
        """End the workers' part in this task, without waiting for the jobs under way."""

    @abstractmethod
    def _size(self) -> int: ...

    @abstractmethod
    def _submit(self, job: Job) -> Any: ...

    @abstractmethod
    def _result(self, job: Job, future: Any) -> Done | Failure: ...


def _run(key: str, task: bytes, job: bytes) -> Any:
    """On a worker. The job comes as bytes too, since Dask would look inside a tuple for tasks and keys."""
    with _ONE_JOB_AT_A_TIME:
        if key not in _task_of_this_worker:
            _task_of_this_worker.clear()
            _task_of_this_worker[key] = pickle.loads(task)
        try:
            return _task_of_this_worker[key](pickle.loads(job))
        except InputError as error:
            return Failure("; ".join(error.problems))
        except Exception as error:
            return Failure(f"{type(error).__name__}: {error}")


def _serve(parent: int) -> None:
    """Set up a local worker. It leaves Ctrl-C to its parent, and does not outlive it."""
    import multiprocessing

    import psutil

    def follow() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if "fork" in multiprocessing.get_all_start_methods():
        # Nothing forks here. It only keeps Pyomo's lock from being reported as leaked when we are stopped.
        multiprocessing.set_start_method("fork", force=True)
    threading.Thread(target=follow, daemon=True).start()


class _Local(Pool[Job, Done]):
    """loky's processes do not import the main script again, so it needs no guard, and a notebook works."""

    def __init__(self, task: bytes, stop: Stop, processes: int | None, jobs: int) -> None:
        import loky

        super().__init__(stop)
        self._task, self._processes = task, min(processes or loky.cpu_count(), jobs or 1)
        self._start = lambda: loky.ProcessPoolExecutor(
            self._processes, initializer=_serve, initargs=(os.getpid(),), env=_KEEP_MEMORY
        )
        self._executor = self._start()

    def _size(self) -> int:
        return self._processes

    def _submit(self, job: Job) -> Future[Any]:
        try:
            return self._executor.submit(_run, self._key, self._task, pickle.dumps(job))
        except BrokenExecutor as error:
            broken: Future[Any] = Future()
            broken.set_exception(error)
            return broken

    def _result(self, job: Job, future: Any) -> Any:
        with suppress(BrokenExecutor):
            return self._await(future)
        # One death fails every job under way. This one is to blame only if it does the same alone.
        self._restart()
        try:
            result = self._await(self._submit(job))
        except BrokenExecutor:
            result = _CRASH
            self._restart()
        for k, (other, its_future) in enumerate(list(self._waiting)):
            if its_future.exception():
                self._waiting[k] = other, self._submit(other)
        return result

    def _restart(self) -> None:
        self.close()
        self._executor = self._start()

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


class _Cluster(Pool[Job, Done]):
    """The scheduler itself gives the jobs of a lost worker to another."""

    def __init__(self, task: bytes, stop: Stop, address: str) -> None:
        super().__init__(stop)
        self._dask = import_extra("distributed", "cluster", "a scheduler")
        self._address = address
        try:
            self._dask.comm.get_address_host_port(address)
        except ValueError as error:
            raise InputError(f"scheduler {address}: {error}; give an address like tcp://HOST:8786") from None
        try:
            self._client = self._dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, TypeError) as error:  # the second for tls:// with no certificates
            raise InputError(f"scheduler {address}: cannot reach it: {error}") from None
        # Sent once, as a task rather than as data, so that it survives the worker that holds it.
        self._task = self._client.submit(bytes, task, pure=False)
        if not self._client.nthreads():
            logging.getLogger(__name__).warning("The scheduler at %s has no workers yet; waiting.", address)

    def _size(self) -> int:
        try:
            return max(sum(self._client.nthreads().values()), 1)
        except Exception as error:
            raise self._lost() from error

    def _submit(self, job: Job) -> Any:
        try:
            return self._client.submit(_run, self._key, self._task, pickle.dumps(job), pure=False)
        except Exception as error:
            raise self._lost() from error

    def _result(self, job: Job, future: Any) -> Any:
        try:
            return self._await(future)
        except Stopped:
            raise
        except self._dask.KilledWorker:
            return _CRASH
        except (CancelledError, OSError) as error:
            raise self._lost() from error
        except Exception as error:
            raise InputError(
                f"scheduler {self._address}: the cluster cannot run the job ({error}); "
                "install this version of rdm-pyomo for the scheduler and for every worker"
            ) from error

    def _lost(self) -> InputError:
        return InputError(f"scheduler {self._address}: the connection was lost")

    def close(self) -> None:
        log = logging.getLogger("distributed.client")  # it prints a traceback if the scheduler has gone
        was_disabled, log.disabled = log.disabled, True
        try:
            self._client.close()
        finally:
            log.disabled = was_disabled
