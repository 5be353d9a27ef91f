"""Which of the repairs is the likeliest cause of a contradiction. The ranking is a judgement, not a proof."""

from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import VOLTAGE_SWING, Conditions, kind_of
from rdm_pyomo.analysis.diagnosis.hints import counts_a_shunt
from rdm_pyomo.analysis.diagnosis.remedies import FURTHEST_LINES, Remedy
from rdm_pyomo.analysis.diagnosis.repairs import (
    MOST_SUSPECTS,
    NONE,
    Repair,
    RepairSearch,
    broken_rows,
    load_level,
    stretched_rows,
)
from rdm_pyomo.analysis.diagnosis.tangent import LOAD_LEVEL, SOURCE_LEVEL, Clock, FittedState, best_fit
from rdm_pyomo.grid.addresses import VOLTAGE_QUANTITIES
from rdm_pyomo.grid.measurement import LINE_FACTORS, Address
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.wording import count

ONLY_PRIOR = (
    "The prior is the likelier cause: the readings agree with each other at voltages that it excludes."
)
_NOT_METERS = {
    "source": "The source voltage",
    "pseudo-measurement": "A pseudo-measurement",
    "network": "A parameter of the network",
}
_MOST_METERS = 2
_GROSS = 10.0  # pseudo-measurements this many times the solved circuit's loads suggest a wrong unit
_MOSTLY = 0.8  # if the solved circuit meets this share of the meters, the file shows the state that they read


@dataclass(frozen=True, eq=False)
class Causes:
    """The repairs that would each make the readings consistent.

    `rows` lists single readings. Each field after `faults` is another kind of cause, and is set only if it is
    the likeliest.
    """

    conditions: Conditions
    rows: list[Repair] = field(default_factory=list)  # likeliest first
    faults: int = 0  # this many of the first `rows` are wrong at once; the rest are alternatives
    load_level: Repair | None = None  # every load guess is off by one factor
    source_level: Repair | None = None  # every source voltage is off by one factor
    meters: list[Repair] = field(
        default_factory=list
    )  # each has several wrong readings, and would explain it
    prior: Repair | None = None
    network: Remedy | None = None

    @property
    def load_factor(self) -> float:
        return 1 + float(self.load_level.fit.excess[LOAD_LEVEL]) if self.load_level else 1.0

    @property
    def is_one_meter(self) -> bool:
        """Whether the likeliest cause is one faulty meter, in one of its readings or in several."""
        if self.meters:
            return True
        is_one_row = self.faults == 1 and not (self.prior or self.source_level)
        return is_one_row and kind_of(self.conditions.problem.rows[self.rows[0].row]) == "meter"

    def sentences(self) -> list[str]:
        """A sentence that names the likeliest cause, or none if that is simply the first suspect reading."""
        if self.prior:
            return [ONLY_PRIOR]
        if self.load_level:
            return [
                "The load guesses as a whole are the likelier cause: the meters agree with each other if "
                f"every pseudo-measurement is {_factor_text(self.load_factor)}."
            ]
        if self.source_level:
            factor = 1 + VOLTAGE_SWING * self.source_level.fit.excess[SOURCE_LEVEL]
            return [
                "The source voltage is the likelier cause: the meters agree with each other if, in every "
                f"phase, it is {_factor_text(factor)}."
            ]
        if self.meters:
            addresses = (self.conditions.problem.rows[meter.row].address for meter in self.meters)
            return [
                "No one reading explains it, but one meter with several wrong readings would: "
                f"{', or else '.join(map(_meter_name, addresses))}."
            ]
        if self.faults > 1:
            return [
                f"No one reading explains it: it takes {count(self.faults, 'row')} widened at once, and "
                "these are the first suspects. Or else a switch, a tap or a phase is not as the file "
                "describes it."
            ]
        first = self.conditions.problem.rows[self.rows[0].row]
        if (kind := kind_of(first)) != "meter":
            return [f"{_NOT_METERS[kind]} is a likelier cause than a meter: {first.address}."]
        return []


def likeliest_causes(conditions: Conditions, clock: Clock) -> tuple[Causes, FittedState | None]:
    """The causes among the rows, and the best fit to all of them if one was needed and found."""
    # Loads that are all off by 1,000 would send the best fit far from any power flow, so look for that first.
    ratios = conditions.sizes[conditions.guesses] / conditions.units[conditions.guesses]
    is_high = len(ratios) and np.median(ratios) > _GROSS
    if is_high and (level := load_level(conditions, clock)):
        return _blame_guesses(conditions, level, []), None
    try:
        misfit = best_fit(conditions, clock)
    except Unsolved:
        return Causes(conditions), None
    try:
        return _search(conditions, misfit, clock) if misfit.excess.any() else Causes(conditions), misfit
    except Unsolved:
        rows = stretched_rows(conditions, misfit)[:MOST_SUSPECTS]
        return Causes(conditions, rows, len(rows)), misfit


def _search(conditions: Conditions, misfit: FittedState, clock: Clock) -> Causes:
    """Tries each kind of repair, and picks the likeliest.

    One cause is likelier than several. Of two causes, the one that needs less widening is likelier.
    """
    search = RepairSearch(conditions, misfit, clock)
    by_row = {repair.row: repair for repair in (*search.single_sensors(), *search.single_rows(NONE))}
    rows = sorted(by_row.values(), key=lambda repair: repair.measure)
    prior = search.together(conditions.prior)
    source = search.together(np.array([SOURCE_LEVEL])) if len(conditions.sources) > 1 else None
    level = load_level(conditions, clock)
    best = min(filter(None, [*rows, prior, source, level]), key=lambda each: each.measure, default=None)
    if best is None or (best in rows and _is_far_fetched(conditions, best)):
        meters = [each for each in search.single_meters() if not best or each.measure < best.measure]
        if meters:
            return _blame_meters(conditions, meters[:_MOST_METERS])
    if best is None:
        return _several(conditions, search)
    if best is level:
        return _blame_guesses(conditions, level, rows[:MOST_SUSPECTS])
    if best is source:
        phases = broken_rows(conditions, source.fit, conditions.sources)
        rows = [*phases, *(repair for repair in rows if repair.row not in conditions.sources)]
        return Causes(conditions, rows[: max(len(phases), MOST_SUSPECTS)], len(phases), source_level=source)
    rows = _odd_ones_first(conditions, rows)
    rows.sort(key=lambda repair: not counts_a_shunt(conditions, repair, clock))
    rows = rows[:MOST_SUSPECTS]
    return Causes(conditions, rows, min(len(rows), 1), prior=prior if best is prior else None)


def _odd_ones_first(conditions: Conditions, repairs: list[Repair]) -> list[Repair]:
    """Where nearly all the meters agree with the file's own solved circuit, suspect those that do not."""
    agrees = conditions.ranges(conditions.nominal).smallest == 0
    meters = [k for k, row in enumerate(conditions.problem.rows) if kind_of(row) == "meter"]
    if not meters or agrees[meters].mean() < _MOSTLY:
        return repairs
    return sorted(repairs, key=lambda repair: bool(agrees[repair.row]))


def _blame_guesses(conditions: Conditions, level: Repair, rows: list[Repair]) -> Causes:
    """Blames one factor on all the pseudo-measurements.

    If no single row would explain the contradiction too, the suspects are the pseudo-measurements that are
    furthest out.
    """
    rows = rows or broken_rows(conditions, level.fit, conditions.guesses)[:MOST_SUSPECTS]
    return Causes(conditions, rows, load_level=level)


def _is_far_fetched(conditions: Conditions, repair: Repair) -> bool:
    """Whether a repair is implausibly large for a row that is not a meter's reading.

    The limit is `FURTHEST_LINES` for a line's impedance, and the row's whole size for anything else.
    """
    row = conditions.problem.rows[repair.row]
    furthest = FURTHEST_LINES if row.address.quantity in LINE_FACTORS else 1.0
    return kind_of(row) != "meter" and repair.measure > furthest


def _blame_meters(conditions: Conditions, meters: list[Repair]) -> Causes:
    first, *others = (broken_rows(conditions, meter.fit, meter.causes) for meter in meters)
    return Causes(conditions, [*first, *chain(*others)], len(first), meters=meters)


def _several(conditions: Conditions, search: RepairSearch) -> Causes:
    """A small set of rows that explains it together, and then alternatives to each of them."""
    rows = search.fewest_rows()
    if rows and not rows[0].fit.settled:
        rows = rows[:MOST_SUSPECTS]
    faults = len(rows)
    if 1 < faults < MOST_SUSPECTS:
        alternatives = [each for fault in rows for each in search.single_rows(fault.others, 3)]
        for each in sorted(alternatives, key=lambda repair: repair.measure):
            if len(rows) < MOST_SUSPECTS and all(each.row != known.row for known in rows):
                rows.append(each)
    return Causes(conditions, rows, faults)


def _meter_name(address: Address) -> str:
    if address.quantity in VOLTAGE_QUANTITIES:
        return f"the voltmeter at {address.element}"
    return f"the meter of {address.element}"


def _factor_text(factor: float) -> str:
    if 0.5 < factor < 2:
        return f"{100 * abs(factor - 1):.2g}% {'higher' if factor > 1 else 'lower'}"
    if 0.5 < 1e3 * factor < 2 or 0.5 < 1e-3 * factor < 2:
        return f"about 1,000 times {'larger' if factor > 1 else 'smaller'}"
    return f"multiplied by {factor:.2g}"
