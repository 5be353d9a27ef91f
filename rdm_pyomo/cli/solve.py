"""The `solve` command."""

import argparse
from pathlib import Path
from typing import Any

from rdm_pyomo.cli.common import CONTRADICTORY, DONE, add_input_arguments, read_input
from rdm_pyomo.cli.series import add_worker_arguments, solve_series
from rdm_pyomo.methods.names import METHODS
from rdm_pyomo.report.earlier import make_way


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("solve", help="bound a feeder's voltages, currents and powers")
    add_input_arguments(parser)
    methods = "; ".join(f"{name}: {method.summary}" for name, method in METHODS.items())
    parser.add_argument("--method", metavar="NAME", default="rdm", help=f"rdm unless set. {methods}")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="receives bounds.csv, summary.json and report.html"
    )
    parser.add_argument("--elements", metavar="LIST", help="bound only these, as in bus.671,line.l1*")
    parser.add_argument("--quantities", metavar="LIST", help="bound only these, as in v,i")
    parser.add_argument(
        "--time-limit", metavar="SECONDS", type=float, help="stop then, with the best valid bounds so far"
    )
    add_worker_arguments(parser)
    parser.set_defaults(run=_solve)


def _solve(options: argparse.Namespace) -> int:
    if options.out:
        make_way(options.out, [options.network, options.measurements])

    from rdm_pyomo.analysis.request import Request
    from rdm_pyomo.grid.selection import select

    scenario = read_input(options)
    selection = select(scenario.network, options.elements, options.quantities)
    request = Request(options.method, selection, options.time_limit)
    if scenario.series:
        return solve_series(options, scenario, request)

    from rdm_pyomo.analysis.findings import examine
    from rdm_pyomo.report.folder import write_results
    from rdm_pyomo.report.progress import progress_bar

    with progress_bar() as progress:
        findings = examine(scenario, request, progress=progress)
    if options.out:
        write_results(options.out, findings)
    return DONE if findings.outcome.box else CONTRADICTORY
