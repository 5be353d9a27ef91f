"""`solve` on a series, and the arguments that say where parallel work runs."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli.advice import next_steps
from rdm_pyomo.cli.common import CONTRADICTORY, DONE, INTERRUPTED
from rdm_pyomo.wording import harmless

if TYPE_CHECKING:
    from rdm_pyomo.estimation.task import Request
    from rdm_pyomo.grid.scenario import Scenario

FAILED = 1  # some times or samples gave an error; the results of the others are written
_GO_ON = "The finished times are kept: give the same command again to go on."


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("parallel work, for a series or a study")
    group.add_argument(
        "--workers", metavar="N", type=int, help="local processes; one for each core unless set"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, as in tcp://HOST:8786")


def add_series_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--standard",
        metavar="NAME",
        help="for a series, judge each customer's voltage against en50160 or ansi-c84.1",
    )
    add_worker_arguments(parser)


def solve_series(options: argparse.Namespace, scenario: "Scenario", request: "Request") -> int:
    workers = Workers(options.workers, options.scheduler)

    from rdm_pyomo.analysis.compliance.standards import standard_named
    from rdm_pyomo.report.progress import progress_bar
    from rdm_pyomo.report.series.folder import write_series
    from rdm_pyomo.report.series.text import series_text

    standard = standard_named(options.standard)
    try:
        with tempfile.TemporaryDirectory() as scratch, progress_bar() as progress:
            overview = write_series(
                options.out or Path(scratch), scenario, request, workers, progress, standard
            )
    except KeyboardInterrupt:
        if options.out:
            print(_GO_ON, file=sys.stderr)
        raise
    closing = (
        f"Wrote the results in {harmless(options.out)}"
        if options.out
        else "Add --out DIR to keep the bounds."
    )
    print(series_text(overview), closing, sep="\n\n")
    if overview.status == "contradictory":
        print(f"\n{next_steps(options, (each.cause for each in overview.contradictions), is_series=True)}")
    if overview.is_resumable and options.out:
        print(_GO_ON, file=sys.stderr)
    if overview.interrupted and overview.is_resumable:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    return {"ok": DONE, "contradictory": CONTRADICTORY, "failed": FAILED}[overview.status]
