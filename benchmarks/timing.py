"""Whole processes, timed: this checkout's, and those of the first release."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "c006521"
REPEATS_IF_QUICK, QUICK_SECONDS = 3, 15


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def first_release(folder: Path) -> Path:
    """Its source, from git. Both trees are compiled, as an installed package is."""
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", FIRST_RELEASE])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / FIRST_RELEASE, filter="data")
    for tree in (folder / FIRST_RELEASE, CHECKOUT):
        compileall.compile_dir(tree / "rdm_pyomo", quiet=1)
    return folder / FIRST_RELEASE


def timed(*arguments: object, tree: Path = CHECKOUT) -> Run:
    """Python, with a tree's package: the median of three runs, unless a run is long.

    The memory is the peak of the largest process.
    """
    runs: list[Run] = []
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"PYTHONPATH": str(tree)}
    while len(runs) < REPEATS_IF_QUICK and not (runs and runs[0].seconds > QUICK_SECONDS):
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=tree, env=environment, stdout=subprocess.PIPE, text=True) as child:
            output = child.stdout.read()
            _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"failed: {arguments}\n{output}")
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        runs.append(Run(time.perf_counter() - start, megabytes, output))
    return sorted(runs)[len(runs) // 2]
