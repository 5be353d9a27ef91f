"""The `place` command."""

import argparse
from pathlib import Path
from typing import Any

from rdm_pyomo.cli.common import add_input_arguments, input_files, read_input
from rdm_pyomo.cli.solve import add_limit_arguments, deliver, with_limits
from rdm_pyomo.report.earlier import make_way


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "place",
        help="choose where the next meters would help most",
        description="Choose new meters one at a time, each where it is expected to narrow the bounds most.",
    )
    add_input_arguments(parser)
    meters = parser.add_argument_group("the new meters")
    meters.add_argument("--count", metavar="N", type=int, default=3, help="meters to add (3)")
    meters.add_argument(
        "--kind", metavar="KIND", default="v", help="v at a bus, unless set; or i or pq on a branch"
    )
    meters.add_argument(
        "--tolerance", metavar="0.2%", help="of a new meter; 0.2%% for v and 1%% for the others, unless set"
    )
    meters.add_argument(
        "--goal",
        metavar="GOAL",
        default="width",
        help="width, to narrow the voltages, unless set; or verdicts, to settle the undecided ones",
    )
    meters.add_argument(
        "--sites", metavar="LIST", help="allow only these, as in bus.671,bus.6*; or a file with one to a line"
    )
    meters.add_argument(
        "--time", metavar="TIME", help="the time of a series to plan for; the last unless set"
    )
    meters.add_argument(
        "--time-limit", metavar="SECONDS", type=float, help="stop then, with the meters chosen so far"
    )
    meters.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="receives placement.csv, and the results of solve as things are",
    )
    add_limit_arguments(parser)
    parser.set_defaults(run=_place)


def _place(options: argparse.Namespace) -> int:
    if options.out:
        make_way(options.out, [*input_files(options), options.sites])

    from rdm_pyomo.analysis.placement.plan import plan_meters

    plan = plan_meters(options.count, options.kind, options.tolerance, options.goal)
    scenario = with_limits(read_input(options), options)

    from rdm_pyomo.analysis.placement.greedy import place_meters
    from rdm_pyomo.report.progress import progress_bar
    from rdm_pyomo.report.snapshot import Snapshot

    with progress_bar() as progress:
        findings = place_meters(scenario, plan, options.sites, options.time, options.time_limit, progress)
    return deliver(Snapshot(findings), options.out)
