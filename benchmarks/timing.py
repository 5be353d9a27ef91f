"""Runs whole processes and times them, for this checkout and for the last release."""

import compileall
import io
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]
BENCHMARKS, SHARED = CHECKOUT / "benchmarks", CHECKOUT.parent / "shared"
CASES = SHARED / "cases"
RELEASE = "6d874d2"
MOST_TURNS, ENOUGH_SECONDS = 5, 10
SOLVES = 1_000  # of OpenDSS, timed to give the price of an estimate


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float  # the peak of the largest process

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s ({self.cpu_seconds:.3g} s of CPU), {self.megabytes:.0f} MB"


class Job(NamedTuple):
    """Python's arguments, the tree whose package it imports, and the exit status that it should end with."""

    arguments: tuple[object, ...]
    tree: Path = CHECKOUT
    status: int = 0


def solve(network: Path, *flags: object, out: Path, tree: Path = CHECKOUT, status: int = 0) -> Job:
    """`rdm-pyomo solve`, writing all of its result files."""
    return Job(("-m", "rdm_pyomo", "solve", network, *flags, "--out", out), tree, status)


def check_shared() -> None:
    if not CASES.is_dir():
        sys.exit(f"The reference cases are not in {SHARED}.")


def release(folder: Path) -> Path:
    """Unpacks the last release's source from git, and returns where it is."""
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", RELEASE])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / RELEASE, filter="data")
    return folder / RELEASE


def compile_tree(tree: Path) -> None:
    """An installed package has its bytecode ready, so no timing should include making it."""
    compileall.compile_dir(tree / "rdm_pyomo", quiet=1)


def timed(*jobs: Job) -> list[Run]:
    """The medians of each job. They take turns, so that a slow spell of the machine falls on all alike."""
    turns: list[list[Run]] = []
    start = time.perf_counter()
    while len(turns) < MOST_TURNS and time.perf_counter() - start < ENOUGH_SECONDS:
        turns.append([run_once(job) for job in jobs])
    return [Run(*map(statistics.median, zip(*runs, strict=True))) for runs in zip(*turns, strict=True)]


def run_once(job: Job) -> Run:
    """A child's peak memory starts from its parent's, so the caller must not have loaded much."""
    command = [sys.executable, *map(str, job.arguments)]
    if "--out" in command:  # a series would resume from an earlier run's results
        shutil.rmtree(command[command.index("--out") + 1], ignore_errors=True)
    environment, start = os.environ | {"PYTHONPATH": str(job.tree)}, time.perf_counter()
    with subprocess.Popen(command, cwd=job.tree, env=environment, stdout=subprocess.PIPE, text=True) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - start
    if os.waitstatus_to_exitcode(status) != job.status:
        sys.exit(f"failed: {job.arguments}\n{output}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(seconds, usage.ru_utime + usage.ru_stime, megabytes)


def script_output(name: str, *arguments: object) -> str:
    """What another script of this folder prints, when it is run on this checkout in a process of its own."""
    command = [sys.executable, *map(str, (BENCHMARKS / name, *arguments))]
    return subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(CHECKOUT)}, text=True)


def opendss_seconds(network: Path) -> float:
    """The CPU time of one power flow with redrawn loads, on a circuit that is already loaded."""
    return float(script_output("sampling.py", network, SOLVES)) / SOLVES
