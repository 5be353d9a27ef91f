"""The `solve` command."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdm_pyomo.cli.advice import next_steps
from rdm_pyomo.cli.common import CONTRADICTORY, DONE, add_input_arguments, input_files, read_input
from rdm_pyomo.cli.series import add_series_arguments, solve_series
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.report.earlier import make_way
from rdm_pyomo.wording import harmless, listing

if TYPE_CHECKING:
    from rdm_pyomo.estimation.task import Request
    from rdm_pyomo.grid.measurement import Address
    from rdm_pyomo.grid.scenario import Scenario
    from rdm_pyomo.report.snapshot import Snapshot


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="bound a feeder's voltages, currents and powers",
        description="Find bounds that hold every state which meets the readings, for one instant or for each "
        "time of a series, and judge them against the voltage limits and the ratings.",
    )
    add_input_arguments(parser)

    results = parser.add_argument_group("results")
    results.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="the folder for bounds.csv, point.csv, verdicts.csv, summary.json and report.html",
    )
    results.add_argument("--elements", metavar="LIST", help="bound only these, as in bus.671,line.l1*")
    results.add_argument(
        "--quantities",
        metavar="LIST",
        help="bound only these, as in v,i; v_ll (between phases), loss and unbalance are bounded only "
        "if named",
    )
    results.add_argument(
        "--change", metavar="FILE", help="bound the state after this change: new load, a switch or a tap"
    )
    results.add_argument(
        "--explain",
        metavar="ADDRESS",
        action="append",
        default=[],
        help="list the rows that make a bound wide, as in bus.671,a,v; may be repeated",
    )
    results.add_argument(
        "--tightness",
        action="store_true",
        help="say how far, at most, the bounds are from the tightest possible; slow, and needs the opt extra",
    )
    add_limit_arguments(parser)

    faults = parser.add_argument_group("faulty meters")
    faults.add_argument(
        "--set-aside", action="store_true", help="on a contradiction, drop the suspects and estimate anyway"
    )
    faults.add_argument(
        "--tolerate",
        metavar="K",
        type=int,
        default=0,
        help="give bounds that hold even if any K meters are wrong by any amount",
    )

    solving = parser.add_argument_group("method")
    methods = ", ".join(f"{name} ({method.summary})" for name, method in METHODS.items())
    solving.add_argument("--method", metavar="NAME", default="rdm", help=f"{methods}; rdm unless set")
    solving.add_argument(
        "--solver",
        metavar="NAME",
        help="solve every LP from the round's Pyomo instance, with this persistent solver, as in highs",
    )
    solving.add_argument(
        "--time-limit", metavar="SECONDS", type=float, help="stop then, with the valid results so far"
    )
    add_series_arguments(parser)
    parser.set_defaults(run=_solve)


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    limits = parser.add_argument_group("voltage limits")
    limits.add_argument("--v-min", metavar="PU", type=float, help="the lower limit; 0.95 unless set")
    limits.add_argument("--v-max", metavar="PU", type=float, help="the upper limit; 1.05 unless set")


def _solve(options: argparse.Namespace) -> int:
    if options.out:
        make_way(options.out, [*input_files(options), options.change])

    scenario = with_limits(read_input(options), options)

    from rdm_pyomo.estimation.task import Request
    from rdm_pyomo.formats.changes import read_change
    from rdm_pyomo.grid.selection import select
    from rdm_pyomo.problem.meters import tolerating

    scenario = tolerating(scenario, options.tolerate)
    selection = select(scenario.network, options.elements, options.quantities)
    request = Request(
        options.method,
        selection,
        options.time_limit,
        options.set_aside,
        tightness=options.tightness,
        solver=options.solver,
        change=read_change(scenario.network, options.change) if options.change else None,
    )
    if options.change and options.explain:
        raise InputError("--explain is about today's bounds, so it cannot be used with --change")
    to_explain = _addresses(scenario, options.explain)
    if scenario.series and options.tightness:
        raise InputError("--tightness takes one snapshot, and these measurements are a series")
    if options.standard and not scenario.series:
        raise InputError("--standard judges a series, and no reading has a time; use --v-min and --v-max")
    if scenario.series:
        return solve_series(options, scenario, request)
    return _solve_snapshot(scenario, request, to_explain, options)


def with_limits(scenario: "Scenario", options: argparse.Namespace) -> "Scenario":
    if options.v_min is None and options.v_max is None:
        return scenario
    from rdm_pyomo.estimation.limits.verdicts import changed_limits

    return replace(scenario, limits=changed_limits(scenario.limits, options.v_min, options.v_max))


def _addresses(scenario: "Scenario", texts: list[str]) -> "list[Address]":
    if not texts:
        return []
    if scenario.series:
        raise InputError("--explain takes one snapshot, and these measurements are a series")
    from rdm_pyomo.grid.addresses import AddressBook
    from rdm_pyomo.problem.meters import all_trusted
    from rdm_pyomo.report.addresses import parse_address

    all_trusted(scenario, "--explain")
    book = AddressBook(scenario.network)
    return [parse_address(text, book) for text in texts]


def _solve_snapshot(
    scenario: "Scenario", request: "Request", to_explain: "list[Address]", options: argparse.Namespace
) -> int:
    from rdm_pyomo.analysis.findings import examine
    from rdm_pyomo.estimation.estimator import SnapshotEstimator
    from rdm_pyomo.report.addresses import check_bounded
    from rdm_pyomo.report.progress import progress_bar
    from rdm_pyomo.report.snapshot import Snapshot, explain

    estimator = SnapshotEstimator(scenario, request)
    if to_explain and (wanted := estimator.prepare()):
        check_bounded(to_explain, wanted)
    with progress_bar() as progress:
        findings = examine(scenario, request, estimator.networks, progress)
    snapshot = Snapshot(findings, explained=explain(findings, to_explain) if findings.outcome.box else [])
    status = deliver(snapshot, options.out)
    if findings.diagnosis and not findings.outcome.box:
        print(f"\n{next_steps(options, [findings.diagnosis.cause])}")
    return status


def deliver(snapshot: "Snapshot", out: Path | None) -> int:
    """Write the files, print the summary, and give the exit status."""
    from rdm_pyomo.report.folder import write_results
    from rdm_pyomo.report.terminal import summary_text

    if out:
        closing = f"Wrote {listing(write_results(out, snapshot))} in {harmless(out)}"
    else:
        closing = "Add --out DIR to keep the results and a report."
    print(summary_text(snapshot), closing, sep="\n\n")
    return DONE if snapshot.findings.outcome.box else CONTRADICTORY
