"""Whole processes, timed: this checkout's, and those of the first release."""

import compileall
import io
import os
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "c006521"
MOST_TURNS, ENOUGH_SECONDS = 11, 150


class Run(NamedTuple):
    seconds: float
    megabytes: float  # the peak of the largest process


def first_release(folder: Path) -> Path:
    """Its source, from git. Both trees are compiled, as an installed package is."""
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", FIRST_RELEASE])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / FIRST_RELEASE, filter="data")
    for tree in (folder / FIRST_RELEASE, CHECKOUT):
        compileall.compile_dir(tree / "rdm_pyomo", quiet=1)
    return folder / FIRST_RELEASE


class Job(NamedTuple):
    """Python's arguments, and the tree whose package it imports."""

    arguments: tuple[object, ...]
    tree: Path = CHECKOUT


def timed(*jobs: Job) -> list[Run]:
    """The medians of each job. They take turns, so that a slow spell of the machine falls on all alike."""
    turns: list[list[Run]] = []
    start = time.perf_counter()
    while len(turns) < MOST_TURNS and time.perf_counter() - start < ENOUGH_SECONDS:
        turns.append([_run(job) for job in jobs])
    return [Run(*map(statistics.median, zip(*runs, strict=True))) for runs in zip(*turns, strict=True)]


def _run(job: Job) -> Run:
    command = [sys.executable, *map(str, job.arguments)]
    environment, start = os.environ | {"PYTHONPATH": str(job.tree)}, time.perf_counter()
    with subprocess.Popen(command, cwd=job.tree, env=environment, stdout=subprocess.PIPE, text=True) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {job.arguments}\n{output}")
    return Run(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
