"""One task over many jobs, on local processes or on a Dask cluster, with the results in order."""

import gc
import logging
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from rdm_pyomo.errors import InputError, import_extra

Job = TypeVar("Job")
Done = TypeVar("Done")

_AHEAD = 4  # jobs handed out for each worker; this many results at most wait for their turn
_CONNECT_SECONDS = 5
_WATCH_SECONDS = 0.5
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # by default, a job would look for cycles a hundred times
# Or glibc gives each job's arrays back to the system, and the next job waits for new pages.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
# Pyomo redirects the process's output while it loads HiGHS, and the BLAS limit is the process's too.
_ONE_JOB_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a job that raised an error, or that took its worker down."""

    cause: str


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
        self, task: Callable[[Job], Done], jobs: Iterable[Job], total: int
    ) -> Generator[tuple[Job, Done | Failure], None, None]:
        """Each of the `total` jobs with its result. Closing this stops the workers.

        Jobs are taken only as they are needed, so memory does not grow with their number.
        Every job gets a fresh copy of the task, so no result depends on what its worker did before.
        """
        frozen = pickle.dumps(task)
        pool = _Cluster(frozen, self.scheduler) if self.scheduler else _Local(frozen, self.processes, total)
        with closing(pool):
            waiting: deque[tuple[Job, Any]] = deque()
            for job in jobs:
                waiting.append((job, pool.submit(job)))
                while len(waiting) >= _AHEAD * pool.size():
                    yield pool.take_first(waiting)
            while waiting:
                yield pool.take_first(waiting)


def _run(frozen: bytes, job: Any) -> Any:
    with _ONE_JOB_AT_A_TIME:
        task = pickle.loads(frozen)
        try:
            return task(job)
        except InputError as error:
            return Failure("; ".join(error.problems))
        except Exception as error:
            return Failure(f"{type(error).__name__}: {error}")


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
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


class _Local:
    """loky's processes do not import the main script again, so it needs no guard, and a notebook works."""

    def __init__(self, frozen: bytes, processes: int | None, jobs: int) -> None:
        import loky

        self._frozen, self._processes = frozen, min(processes or loky.cpu_count(), jobs or 1)
        self._start = lambda: loky.ProcessPoolExecutor(
            self._processes, initializer=_serve, initargs=(os.getpid(),), env=_KEEP_MEMORY
        )
        self._executor = self._start()

    def size(self) -> int:
        return self._processes

    def submit(self, job: Any) -> Future[Any]:
        try:
            return self._executor.submit(_run, self._frozen, job)
        except BrokenExecutor as error:
            broken: Future[Any] = Future()
            broken.set_exception(error)
            return broken

    def take_first(self, waiting: deque[tuple[Any, Any]]) -> tuple[Any, Any]:
        job, future = waiting.popleft()
        with suppress(BrokenExecutor):
            return job, future.result()
        # One death fails every job under way. This one is to blame only if it does the same alone.
        self._restart()
        try:
            result = self.submit(job).result()
        except BrokenExecutor:
            result = _CRASH
            self._restart()
        for k, (other, future) in enumerate(list(waiting)):
            if future.exception():
                waiting[k] = other, self.submit(other)
        return job, result

    def _restart(self) -> None:
        self.close()
        self._executor = self._start()

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


class _Cluster:
    """The scheduler itself gives the jobs of a lost worker to another."""

    def __init__(self, frozen: bytes, address: str) -> None:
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
        self._frozen = self._client.submit(bytes, frozen, pure=False)
        if not self._client.nthreads():
            logging.getLogger(__name__).warning("The scheduler at %s has no workers yet; waiting.", address)

    def size(self) -> int:
        try:
            return max(sum(self._client.nthreads().values()), 1)
        except Exception as error:
            raise self._lost() from error

    def submit(self, job: Any) -> Any:
        try:
            # As bytes, since Dask would look inside a tuple for tasks and keys.
            return self._client.submit(_run_pickled, self._frozen, pickle.dumps(job), pure=False)
        except Exception as error:
            raise self._lost() from error

    def take_first(self, waiting: deque[tuple[Any, Any]]) -> tuple[Any, Any]:
        job, future = waiting.popleft()
        try:
            return job, future.result()
        except self._dask.KilledWorker:
            return job, _CRASH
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


def _run_pickled(frozen: bytes, job: bytes) -> Any:
    return _run(frozen, pickle.loads(job))
