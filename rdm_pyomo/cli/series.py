"""`solve` on a series, and the arguments that say where parallel work runs."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli.advice import next_command
from rdm_pyomo.cli.common import CONTRADICTORY, DONE

if TYPE_CHECKING:
    from rdm_pyomo.analysis.request import Request
    from rdm_pyomo.grid.scenario import Scenario

FAILED = 1  # some times or samples gave an error; the results of the others are written


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("parallel work, for a series or a study")
    group.add_argument(
        "--workers", metavar="N", type=int, help="local processes; one for each core unless set"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, as in tcp://HOST:8786")


def solve_series(options: argparse.Namespace, scenario: "Scenario", request: "Request") -> int:
    workers = Workers(options.workers, options.scheduler)

    from rdm_pyomo.report.progress import progress_bar
    from rdm_pyomo.report.series.folder import write_series
    from rdm_pyomo.report.series.text import series_text

    try:
        with tempfile.TemporaryDirectory() as scratch, progress_bar() as progress:
            overview = write_series(options.out or Path(scratch), scenario, request, workers, progress)
    except KeyboardInterrupt:
        if options.out:
            print("The finished times are kept: give the same command again to go on.", file=sys.stderr)
        raise
    closing = f"Wrote the results in {options.out}" if options.out else "Add --out DIR to keep the bounds."
    print(series_text(overview), closing, sep="\n\n")
    if contradictory := overview.listed["contradictory"]:
        print(f"\n{next_command(options, (each['diagnosis'] for each in contradictory))}")
    return {"ok": DONE, "contradictory": CONTRADICTORY, "failed": FAILED}[overview.status]
