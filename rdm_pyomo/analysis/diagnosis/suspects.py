"""Which meter is wrong? The contradiction is proved; the ranking of its causes is a judgement."""

from dataclasses import dataclass, field, replace

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import VOLTAGE_SWING, Conditions, conditions_of
from rdm_pyomo.analysis.diagnosis.conflict import (
    Conflict,
    certificate,
    certified_conflict,
    evident_rows,
    plain_conflict,
)
from rdm_pyomo.analysis.diagnosis.hints import hint
from rdm_pyomo.analysis.diagnosis.kinds import Kind, kind_of
from rdm_pyomo.analysis.diagnosis.only_defaults import only_defaults
from rdm_pyomo.analysis.diagnosis.remedies import Remedy, remedies
from rdm_pyomo.analysis.diagnosis.repairs import (
    MOST_SUSPECTS,
    NONE,
    Repair,
    Search,
    broken_rows,
    load_level,
    stretched_rows,
)
from rdm_pyomo.analysis.diagnosis.tangent import LOAD_LEVEL, SOURCE_LEVEL, Clock, Fit, best_fit, prices
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.wording import count

_CAUSES = {
    "source": "The source voltage",
    "pseudo-measurement": "A pseudo-measurement",
    "network": "A figure of the network",
}
_GROSS = 10.0  # times the loads of the solved circuit


@dataclass(frozen=True)
class Suspect:
    row: Measurement
    kind: Kind
    widening: float  # how far one end of the row has to move, in the quantity's unit
    hint: str | None = None


@dataclass(frozen=True, eq=False)
class Causes:
    """What would restore consistency. A cause that lies in no one row is kept only if it is the likelier."""

    conditions: Conditions
    rows: list[Repair] = field(default_factory=list)  # likeliest first
    faults: int = 0  # so many of the first `rows` are wrong at once; the rest are alternatives
    load_level: Repair | None = None
    source_level: Repair | None = None
    prior: Repair | None = None
    network: Remedy | None = None

    @property
    def load_factor(self) -> float:
        return 1 + float(self.load_level.fit.excess[LOAD_LEVEL]) if self.load_level else 1.0


@dataclass(frozen=True)
class Diagnosis:
    suspects: list[Suspect]  # likeliest first
    conflict: list[Measurement]  # the rows that weigh most in the contradiction, heaviest first
    sentences: list[str]


def diagnose(outcome: Outcome, clock: Clock) -> tuple[Diagnosis, Causes]:
    """For an outcome that is a contradiction. Once the `clock` is at zero, what is known by then."""
    assert outcome.evidence
    conditions = conditions_of(outcome)
    causes, misfit = _causes(conditions, clock)
    conflict = plain_conflict(conditions)
    if lead := causes.prior or causes.load_level or next(iter(causes.rows), None):
        sentences = _likelier(causes)
        if not conflict and (proof := certificate(conditions, lead, clock) or misfit):
            conflict = certified_conflict(conditions, proof)
    elif misfit:
        sentences = [_ONLY_PRIOR if misfit.excess.any() else _rows_agree(outcome)]
    else:
        nothing = np.zeros(len(prices(conditions)))
        guess = Fit(conditions.nominal, nothing, nothing, 0.0, False)
        rows = broken_rows(conditions, guess, np.arange(len(outcome.problem.rows)))
        causes, sentences = Causes(conditions, rows[:MOST_SUSPECTS]), [_NO_SEARCH]
    suspects = [_suspect(conditions, repair, clock) for repair in causes.rows[:MOST_SUSPECTS]]
    if misfit and misfit.excess.any():
        found = remedies(outcome.problem, clock, is_unexplained=causes.faults > 1)
        if found and _network_is_likelier(found[0], causes, suspects):
            causes, sentences = _blame_network(causes, found[0]), []
            rows_left = suspects[: len(causes.rows)]
            suspects = [*_network_suspects(found[0])[: max(MOST_SUSPECTS - len(rows_left), 1)], *rows_left][
                :MOST_SUSPECTS
            ]
        defaults = only_defaults(conditions, misfit, clock)
        sentences += [_remedy_sentence(each, each is causes.network and not defaults) for each in found]
        sentences = [*defaults, *sentences]
    if not (conflict and conflict.rows):
        rows_named = evident_rows(outcome.problem, outcome.evidence) or [each.row for each in suspects]
        conflict = Conflict(rows_named, [])
    if not clock() > 0:
        sentences.append("The time ran out during the diagnosis, so it may have missed a likelier suspect.")
    return Diagnosis(suspects, conflict.rows, [*sentences, *conflict.sentences]), causes


def _network_is_likelier(remedy: Remedy, causes: Causes, suspects: list[Suspect]) -> bool:
    """A slip such as a flipped sign is too exact a match to be chance, and so is a common factor."""
    if causes.faults > 1 and not causes.source_level:
        return True
    is_slip = bool(suspects and suspects[0].hint) or causes.prior or causes.load_level
    return not is_slip and (not causes.rows or causes.rows[0].measure < remedy.outweighs)


def _blame_network(causes: Causes, remedy: Remedy) -> Causes:
    """Rows that would each do alone stay suspects. Those that only do together are not."""
    rows = [repair for repair in causes.rows if len(repair.stretched) == 1]
    return replace(
        causes, rows=rows, faults=0, load_level=None, source_level=None, prior=None, network=remedy
    )


def _network_suspects(remedy: Remedy) -> list[Suspect]:
    hint = f"give {remedy.cure}"
    return [
        Suspect(each.stated, "network", each.distance, None if k else hint)
        for k, each in enumerate(remedy.changes)
    ]


def _remedy_sentence(remedy: Remedy, is_likeliest: bool) -> str:
    start = (
        "The network is a likelier cause than a meter: the readings agree"
        if is_likeliest
        else "The readings also agree"
    )
    return f"{start} if {remedy.cause}. To allow that, give {remedy.cure}."


_ONLY_PRIOR = "The prior is the likelier cause: the rows agree with each other at voltages that it excludes."
_NO_SEARCH = (
    "No repair could be worked out, so the suspects are just the rows furthest from the solved circuit. "
    "The prior may also be the cause."
)


def _rows_agree(outcome: Outcome) -> str:
    added = "a constraint added through `constrain`, or " * outcome.constrained
    return (
        f"A state was found that meets every row to about six digits. The cause is {added}the prior, "
        "or rows so exact that their last digits disagree."
    )


def _causes(conditions: Conditions, clock: Clock) -> tuple[Causes, Fit | None]:
    """And the fit of least total excess, if one was needed and found."""
    # Every load off by 1,000 would send that fit far from any power flow, so look for this first.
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


def _search(conditions: Conditions, misfit: Fit, clock: Clock) -> Causes:
    """One cause is taken to be likelier than several, and of two the one with the less widening."""
    search = Search(conditions, misfit, clock)
    rows = search.single_rows(NONE)
    prior = search.together(conditions.prior)
    source = search.together(np.array([SOURCE_LEVEL])) if len(conditions.sources) > 1 else None
    level = load_level(conditions, clock)
    best = min(filter(None, [*rows, prior, source, level]), key=lambda each: each.measure, default=None)
    if best is None:
        return _several(conditions, search)
    if best is level:
        return _blame_guesses(conditions, level, rows)
    if best is source:
        phases = broken_rows(conditions, source.fit, conditions.sources)
        rows = [*phases, *(repair for repair in rows if repair.row not in conditions.sources)]
        return Causes(conditions, rows[: max(len(phases), MOST_SUSPECTS)], len(phases), source_level=source)
    return Causes(conditions, rows, min(len(rows), 1), prior=prior if best is prior else None)


def _blame_guesses(conditions: Conditions, level: Repair, rows: list[Repair]) -> Causes:
    """Where no one row would do, the guesses that are furthest out stand for them all."""
    rows = rows or broken_rows(conditions, level.fit, conditions.guesses)[:MOST_SUSPECTS]
    return Causes(conditions, rows, load_level=level)


def _several(conditions: Conditions, search: Search) -> Causes:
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


def _suspect(conditions: Conditions, repair: Repair, clock: Clock) -> Suspect:
    problem, number = conditions.problem, repair.row
    row, found = problem.rows[number], conditions.at(repair.fit.state)[number]
    beyond = max(conditions.values.lo[number] - found, found - conditions.values.hi[number], 0.0)
    scale = abs(problem.quantities.locate([row.address])[1].mid[0])
    return Suspect(row, kind_of(row), float(beyond * scale), hint(conditions, repair, clock))


def _likelier(causes: Causes) -> list[str]:
    rows, sentences = causes.conditions.problem.rows, []
    if causes.prior:
        sentences.append(_ONLY_PRIOR)
    elif causes.load_level:
        sentences.append(
            "The load guesses as a whole are the likelier cause: the meters agree with each other if every "
            f"pseudo-measurement is {_factor(causes.load_factor)}."
        )
    elif causes.source_level:
        factor = 1 + VOLTAGE_SWING * causes.source_level.fit.excess[SOURCE_LEVEL]
        sentences.append(
            "The source voltage is the likelier cause: the meters agree with each other if, in every phase, "
            f"it is {_factor(factor)}."
        )
    elif causes.faults > 1:
        sentences.append(
            f"No one row was found that explains it: it takes {count(causes.faults, 'row')} widened at once, "
            "which head the suspects. Or a switch, a tap or a phase is not as described."
        )
    elif (kind := kind_of(first := rows[causes.rows[0].row])) != "meter":
        sentences.append(f"{_CAUSES[kind]} is a likelier cause than a meter: {first.address}.")
    return sentences


def _factor(factor: float) -> str:
    if 0.5 < factor < 2:
        return f"{100 * abs(factor - 1):.2g}% {'higher' if factor > 1 else 'lower'}"
    if 0.5 < 1e3 * factor < 2 or 0.5 < 1e-3 * factor < 2:
        return f"about 1,000 times {'larger' if factor > 1 else 'smaller'}"
    return f"multiplied by {factor:.2g}"
