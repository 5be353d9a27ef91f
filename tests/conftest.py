import compileall
import gc
import os
import signal
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference feeders and cases that lies beside the checkout."""
    if not (SHARED / "cases").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the reference cases in ../shared")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _hearing_interrupts():
    """A script's background job inherits Ctrl-C as ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """Each of these saves a good share of the suite's time."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin on the other workers' cores
    gc.set_threshold(100_000)
    if not hasattr(config, "workerinput"):  # many tests start a Python, which may be set to keep no bytecode
        compileall.compile_dir(config.rootpath / "rdm_pyomo", quiet=2)
