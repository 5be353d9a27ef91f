"""Every time of a series, estimated in parallel on a network that is prepared once."""

import hashlib
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from importlib import metadata
from typing import TypeVar

from rdm_pyomo.analysis.findings import Findings, examine
from rdm_pyomo.analysis.request import Request
from rdm_pyomo.analysis.states import prepare
from rdm_pyomo.analysis.workers import Failure, Workers
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.methods.opt.nlp import import_solver
from rdm_pyomo.problem.feeder import Feeder

Told = TypeVar("Told")
Readings = tuple[Measurement, ...]


def examine_series(
    scenario: Scenario, request: Request, tell: Callable[[str, Findings], Told], workers: Workers, start: int
) -> Generator[tuple[str, Readings, Told | Failure], None, None]:
    """Each time from number `start` on, with its readings and what `tell` makes of its findings.

    `tell` runs on the worker, so that only what is to be written comes back.
    """
    series = scenario.series
    assert series
    if not (times := series.times[start:]):
        return
    with numerics():
        # What would fail every time is an error of the input, and is told at once.
        feeder = prepare(scenario.at(series.times[0]), request)
    if request.method == "opt":
        import_solver()
    task = partial(_examine, replace(scenario, series=None, of_a_series=True), request, feeder, tell)
    with closing(
        workers.map(task, ((time, *scenario.rows_at(time)) for time in times), len(times))
    ) as results:
        for (time, readings, _), result in results:
            yield time, readings, result


def _examine(
    untimed: Scenario,
    request: Request,
    feeder: Feeder,
    tell: Callable[[str, Findings], Told],
    job: tuple[str, Readings, tuple[str, ...]],
) -> Told:
    time, readings, assumptions = job
    snapshot = untimed.with_rows(readings, assumptions)
    return tell(time, examine(snapshot, request, feeder))


def run_digest(scenario: Scenario, request: Request) -> str:
    """Differs if anything does that all the times' results depend on."""
    options = asdict(request) | {
        "selection": [sorted(part or ()) for part in asdict(request.selection).values()]
    }
    version = [found.version for found in metadata.distributions(name="rdm-pyomo")][:1]
    settings = (
        scenario.pseudo,
        scenario.lines,
        scenario.taps,
        scenario.tolerate,
        scenario.prior,
        scenario.limits,
        scenario.assumptions,
    )
    return _digest(version, options, scenario.network, settings, _plain(scenario.measurements))


def time_digest(time: str, readings: Readings) -> str:
    return _digest(time, _plain(readings))


def _plain(rows: Readings) -> list[object]:
    """Without the file's name, which depends on the folder that the command is given in."""
    return [(row.address, row.lower, row.upper, row.place and row.place.line) for row in rows]


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]
