"""The `capacity` command."""

import argparse
from pathlib import Path
from typing import Any

from rdm_pyomo.analysis.capacity.plan import plan_capacity
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.cli.common import (
    CONTRADICTORY,
    DONE,
    INTERRUPTED,
    add_input_arguments,
    input_files,
    read_input,
)
from rdm_pyomo.cli.series import FAILED, add_worker_arguments
from rdm_pyomo.cli.solve import add_limit_arguments, deliver, with_limits
from rdm_pyomo.report.earlier import make_way
from rdm_pyomo.wording import harmless, listing


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "capacity",
        help="prove how much new generation or load each site can take",
        description="Find the size up to which new generation or load is proved to keep the limits, in every "
        "state that the readings allow.",
    )
    add_input_arguments(parser)
    new = parser.add_argument_group("the new generation or load")
    new.add_argument("--kind", metavar="KIND", default="generation", help="generation, unless set; or load")
    new.add_argument(
        "--sites",
        metavar="PATTERN",
        action="append",
        help="buses or loads, as in bus.671,bus.6* or 'load.*'; every bus unless set; may be repeated",
    )
    new.add_argument(
        "--phase", metavar="PHASE", default="total", help="of a bus, as in a or ab; all of them unless set"
    )
    new.add_argument(
        "--together",
        action="store_true",
        help="one equal figure for all the sites, safe whichever of them use any part of it",
    )
    new.add_argument(
        "--site-power-factor",
        metavar="0.95",
        type=float,
        default=1.0,
        help="positive if the sites absorb kvar, and negative if they supply them; 1 unless set",
    )
    study = parser.add_argument_group("the study")
    study.add_argument("--limits", metavar="KIND", default="all", help="voltage, loading, or all unless set")
    study.add_argument(
        "--change", metavar="FILE", help="make this change first, such as a range for a regulator's tap"
    )
    study.add_argument(
        "--tolerate",
        metavar="K",
        type=int,
        default=0,
        help="hold even if any K meters are wrong by any amount",
    )
    study.add_argument(
        "--time-limit", metavar="SECONDS", type=float, help="stop then, with what is proved so far"
    )
    study.add_argument(
        "--out", metavar="DIR", type=Path, help="receives capacity.csv, summary.json and report.html"
    )
    add_limit_arguments(parser)
    add_worker_arguments(parser)
    parser.set_defaults(run=_capacity)


def _capacity(options: argparse.Namespace) -> int:
    plan = plan_capacity(
        options.kind,
        options.sites or "bus.*",
        options.phase,
        options.together,
        options.limits,
        options.site_power_factor,
    )
    workers = Workers(options.workers, options.scheduler)
    if options.out:
        make_way(options.out, [*input_files(options), options.change])
    scenario = with_limits(read_input(options), options)

    from rdm_pyomo.analysis.capacity.study import study_capacity
    from rdm_pyomo.analysis.findings import findings_of
    from rdm_pyomo.estimation.estimator import SnapshotEstimator
    from rdm_pyomo.estimation.task import Request
    from rdm_pyomo.formats.changes import read_change
    from rdm_pyomo.lp.budget import Budget
    from rdm_pyomo.problem.meters import tolerating
    from rdm_pyomo.report.capacity.files import write_capacity
    from rdm_pyomo.report.capacity.words import summary_text
    from rdm_pyomo.report.progress import progress_bar
    from rdm_pyomo.report.snapshot import Snapshot

    change = read_change(scenario.network, options.change) if options.change else None
    request = Request(time_limit=options.time_limit, change=change)
    estimator = SnapshotEstimator(tolerating(scenario, options.tolerate), request)
    with progress_bar() as progress:
        budget = Budget(options.time_limit, progress)
        study = study_capacity(estimator, plan, workers, budget)
        diagnosed = findings_of(estimator, budget) if study.contradictory and not scenario.series else None
    if diagnosed:
        deliver(Snapshot(diagnosed), options.out)
        return CONTRADICTORY
    if options.out:
        closing = f"Wrote {listing(write_capacity(options.out, study))} in {harmless(options.out)}"
    else:
        closing = "Add --out DIR to keep the results and a report."
    print(summary_text(study), closing, sep="\n\n")
    if budget.interrupted and scenario.series:
        return INTERRUPTED
    return {"ok": DONE, "contradictory": CONTRADICTORY, "failed": FAILED}[study.status]
