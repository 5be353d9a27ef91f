"""Turn a script into a scenario: run it, solve the circuit, and describe the result.

This happens in a child process, because OpenDSS crashes on many small mistakes. The child writes to a pipe
each place that it reaches, each problem that it finds, and then its outcome. So a crash can be given a line.
"""

import contextlib
import faulthandler
import gc
import importlib
import os
import pickle
import re
import signal
import subprocess
import sys
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.opendss.circuit import CircuitReader
from rdm_pyomo.formats.opendss.engine import EngineError, private_engine
from rdm_pyomo.formats.opendss.injectors import lone_injectors
from rdm_pyomo.formats.opendss.script import Script, Watcher
from rdm_pyomo.formats.opendss.syntax import ScriptError
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.validation import network_faults

_PLACE, _PROBLEM, _OUTCOME = b"\0place\0", b"\0problem\0", b"\0outcome\0"
# Every estimate needs this module, which is slow to load. The parent loads it while the child works.
_NEEDED_NEXT = "scipy.sparse.linalg"


def read_opendss(path: Path) -> Scenario:
    """Read the circuit that the script at `path` leaves behind, as OpenDSS solves it.

    The scenario has no readings. Raises InputError if the script is faulty, does not solve, crashes OpenDSS,
    or has an element that cannot be modelled.
    """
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
    """The error for a child that died, with the last place that it reported."""

    def texts(pattern: bytes) -> list[str]:
        return [text.decode(errors="replace") for text in re.findall(pattern, trail)]

    place = [str(path), *texts(_PLACE + b"(.*?)\0")][-1]
    last_words = texts(rb"unhandled exception occurred.*\s+\w+: (.*\S)")
    cause = last_words[-1] if last_words else "check the values, and that each element named is defined"
    return InputError(*texts(_PROBLEM + b"([^\0]*)"), f"{place}: OpenDSS crashed here: {cause}")


def _serve(path: Path, pipe: int) -> None:
    """The child's work: read the script, and write the progress and the outcome to the pipe."""
    with os.fdopen(pipe, "wb", closefd=False) as stream:

        def watch(news: Place | str) -> None:
            tag = _PLACE if isinstance(news, Place) else _PROBLEM
            stream.write(tag + str(news).encode(errors="replace") + b"\0")
            stream.flush()

        outcome: Scenario | Exception
        try:
            outcome = _read_script(path, watch)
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
        with os.fdopen(reading, "rb") as stream, ThreadPoolExecutor(1) as pool:
            pool.submit(importlib.import_module, _NEEDED_NEXT)
            return stream.read()
    except BaseException:  # Ctrl-C, which OpenDSS would not heed
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        with contextlib.suppress(ChildProcessError):  # the caller may reap its children itself
            os.waitpid(child, 0)


def _read_script(path: Path, watch: Watcher) -> Scenario:
    # Absurdly large values in a script may overflow before they are refused, so NumPy's warnings are off.
    with private_engine() as engine, np.errstate(all="ignore"):
        script = Script(engine, path, watch)
        faulty_lines = script.run()
        if faulty_lines:
            raise InputError(*faulty_lines)
        watch(Place(str(path)))
        circuit = CircuitReader(engine, str(path), script.places)
        try:
            assumptions = script.solver.finish()
            network = circuit.network(script.coordinates)
        except (ScriptError, EngineError) as cause:
            raise InputError(f"{path}: {cause}") from None
    if faults := dict.fromkeys(network_faults(network)) or dict.fromkeys(lone_injectors(network)):
        raise InputError(*(f"{script.places.get(fault.element, path)}: {fault}" for fault in faults))
    warnings = (*script.warnings, *script.solver.warnings, *circuit.warnings)
    return Scenario(path.stem, network, assumptions=(*assumptions, *circuit.assumptions), warnings=warnings)
