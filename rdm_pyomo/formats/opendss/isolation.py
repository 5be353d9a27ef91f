"""Read in a child process, since OpenDSS answers many a slip of the hand by crashing.

The child writes to a pipe: each place that it reaches and each problem that it finds, then its outcome.
"""

import contextlib
import faulthandler
import gc
import os
import pickle
import re
import signal
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.opendss.reader import read_script
from rdm_pyomo.grid.scenario import Scenario

_PLACE, _PROBLEM, _OUTCOME = b"\0place\0", b"\0problem\0", b"\0outcome\0"


def read_opendss(path: Path) -> Scenario:
    """The circuit that the script leaves behind, as OpenDSS solves it."""
    # A fork saves importing everything again, but only Linux's system libraries allow it.
    output = _from_fork(path) if sys.platform == "linux" else b""
    # On a thread's first call, OpenDSS reads the environment at the address that it had on loading. If
    # setting a variable has since moved it, the fork crashes before it reaches the script.
    if _PLACE not in output and _OUTCOME not in output:
        output = _from_new_interpreter(path)
    trail, _, pickled = output.partition(_OUTCOME)
    try:
        outcome: Scenario | Exception = pickle.loads(pickled)
    except (EOFError, pickle.UnpicklingError):
        raise _crash(path, trail) from None
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _crash(path: Path, trail: bytes) -> InputError:
    def texts(pattern: bytes) -> list[str]:
        return [text.decode(errors="replace") for text in re.findall(pattern, trail)]

    place = [str(path), *texts(_PLACE + b"(.*?)\0")][-1]
    last_words = texts(rb"unhandled exception occurred.*\s+\w+: (.*\S)")
    cause = last_words[-1] if last_words else "check the values, and that each element named is defined"
    return InputError(*texts(_PROBLEM + b"([^\0]*)"), f"{place}: OpenDSS crashed here: {cause}")


def _serve(path: Path, pipe: int) -> None:
    with os.fdopen(pipe, "wb", closefd=False) as stream:

        def watch(news: Place | str) -> None:
            tag = _PLACE if isinstance(news, Place) else _PROBLEM
            stream.write(tag + str(news).encode(errors="replace") + b"\0")
            stream.flush()

        outcome: Scenario | Exception
        try:
            outcome = read_script(path, watch)
        except Exception as error:
            if not isinstance(error, InputError):  # a bug of ours, and pickling drops its traceback
                error.add_note(traceback.format_exc())
            outcome = error
        stream.write(_OUTCOME + pickle.dumps(outcome))


def _from_new_interpreter(path: Path) -> bytes:
    program = f"import sys; from {__name__} import Path, _serve; _serve(Path(sys.argv[1]), 1)"
    return subprocess.run(
        [sys.executable, "-P", "-c", program, path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ).stdout


def _from_fork(path: Path) -> bytes:
    import resource

    reading, writing = os.pipe()
    # Python warns of any other thread, but the child takes no lock that one could be holding.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        try:
            gc.freeze()  # the parent's garbage is its own to finalise
            os.close(reading)
            faulthandler.disable()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.dup2(writing, 1)
            os.dup2(writing, 2)
            _serve(path, writing)
        finally:
            os._exit(0)
    try:
        os.close(writing)
        with os.fdopen(reading, "rb") as stream:
            return stream.read()
    except BaseException:  # Ctrl-C, which OpenDSS would not heed
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        with contextlib.suppress(ChildProcessError):  # the caller may reap its children itself
            os.waitpid(child, 0)
