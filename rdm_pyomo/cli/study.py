"""The `study` command."""

import argparse
import sys
from pathlib import Path
from typing import Any

from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli.common import DONE, INTERRUPTED, add_input_arguments, input_files, read_input
from rdm_pyomo.cli.series import FAILED, add_worker_arguments
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.report.earlier import make_way, publishing


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("study", help="compare the methods on seeded samples, as the paper does")
    add_input_arguments(parser)
    parser.add_argument("--samples", metavar="N", type=int, default=100, help="true states to draw (100)")
    parser.add_argument("--seed", metavar="S", type=int, default=1, help="fixes the samples (1)")
    parser.add_argument(
        "--methods",
        metavar="LIST",
        default="rdm,icp,mko",
        help=f"any of {', '.join(METHODS)} (opt is not guaranteed); rdm,icp,mko unless set. "
        "A slow one can take fewer samples, as in rdm,paper:5",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="receives study.csv, more tables and figures")
    parser.add_argument(
        "--time-limit", metavar="SECONDS", type=float, help="stop then, with the samples so far"
    )
    add_worker_arguments(parser)
    parser.set_defaults(run=_study)


def _study(options: argparse.Namespace) -> int:
    from rdm_pyomo.analysis.study.run import plan_study, run_study
    from rdm_pyomo.report.progress import progress_bar
    from rdm_pyomo.report.study.figures import draw_figures, write_figures
    from rdm_pyomo.report.study.tables import ALL_FILES, study_text, write_tables

    plan = plan_study(options.methods, options.samples, options.seed)
    workers = Workers(options.workers, options.scheduler)
    if options.out:
        make_way(options.out, input_files(options), ALL_FILES)
    scenario = read_input(options)

    with progress_bar() as progress:
        study = run_study(scenario, plan, workers, progress, options.time_limit)
    warnings = list(study.warnings)
    if options.out:
        with publishing(options.out, ALL_FILES):
            write_tables(options.out, study)
            try:
                write_figures(options.out, draw_figures(study))
            except InputError as hint:
                warnings.append(str(hint))
    print(study_text(study))
    print(f"\nWrote {options.out}" if options.out else "\nAdd --out DIR for the tables and figures.")
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if study.interrupted and not study.complete:
        return INTERRUPTED
    return FAILED if study.failed else DONE
