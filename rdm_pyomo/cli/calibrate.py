"""The `calibrate` command."""

import argparse
from pathlib import Path
from typing import Any

from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli.common import CONTRADICTORY, DONE, add_input_arguments, input_files, read_input
from rdm_pyomo.cli.series import add_worker_arguments
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.report.calibration import FILES, LEARNT, TAGS
from rdm_pyomo.report.earlier import make_way
from rdm_pyomo.report.progress import progress_bar
from rdm_pyomo.wording import harmless, listing


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "calibrate",
        help="prove phases, taps and impedances from a series, and find faulty meters",
        description="Pool a series to prove the phases, taps and impedances that you doubt, and to find "
        "faulty meters.",
    )
    add_input_arguments(parser)
    parser.add_argument(
        "--cable-types",
        action="store_true",
        help="assume that all lines of a cable type are off by the same factors, and learn those",
    )
    parser.add_argument(
        "--time-limit", metavar="SECONDS", type=float, help="stop then, with what has been proved so far"
    )
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="receives learnt.csv, phases.csv, findings.csv, tags.csv, summary.json and report.html",
    )
    add_worker_arguments(parser)
    parser.set_defaults(run=_calibrate)


def _calibrate(options: argparse.Namespace) -> int:
    workers, request = Workers(options.workers, options.scheduler), Request(time_limit=options.time_limit)
    if options.out:
        make_way(options.out, input_files(options), FILES)
    with progress_bar() as progress:
        budget = Budget(request.time_limit, progress)
        scenario = read_input(options)

        from rdm_pyomo.analysis.calibration.run import run_calibration
        from rdm_pyomo.formats.table import tag_map_rows
        from rdm_pyomo.report.calibration.folder import write_calibration
        from rdm_pyomo.report.calibration.text import calibration_text

        tag_map = tag_map_rows(options.tags) if options.tags else None
        calibration = run_calibration(scenario, options.cable_types, workers, budget)
    closing = "Add --out DIR to keep what was learnt, and a report."
    if options.out:
        files = write_calibration(options.out, calibration, tag_map)
        closing = f"Wrote {listing(files)} in {harmless(options.out)}"
        flags = [f"--measurements {options.out / LEARNT}"] * bool(calibration.learnt)
        flags += [f"--tags {options.out / TAGS}"] * bool(tag_map and calibration.changes_the_tag_map)
        closing += f"\nGive later runs {harmless(' '.join(flags))}" * bool(flags)
    print(calibration_text(calibration), closing, sep="\n\n")
    return DONE if calibration.status == "ok" else CONTRADICTORY
