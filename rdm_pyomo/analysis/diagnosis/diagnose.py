"""The diagnosis of one contradiction, and whether its cause explains another time of a series too."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from rdm_pyomo.analysis.diagnosis.causes import ONLY_PRIOR, Causes, likeliest_causes
from rdm_pyomo.analysis.diagnosis.conditions import Conditions, Kind, conditions_of, kind_of
from rdm_pyomo.analysis.diagnosis.conflict import find_conflict
from rdm_pyomo.analysis.diagnosis.hints import hint
from rdm_pyomo.analysis.diagnosis.only_defaults import ONLY_DEFAULTS, DefaultsAtFault, only_defaults
from rdm_pyomo.analysis.diagnosis.remedies import Remedy, remedies
from rdm_pyomo.analysis.diagnosis.repairs import MOST_SUSPECTS, NONE, PROMISING, Repair, broken_rows
from rdm_pyomo.analysis.diagnosis.set_aside import implied_range
from rdm_pyomo.analysis.diagnosis.tangent import Clock, FittedState, best_fit, prices, settle
from rdm_pyomo.analysis.diagnosis.trials import Cure, Trials
from rdm_pyomo.analysis.diagnosis.wrong_phases import wrong_phases
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import CLOSED, LINE_FACTORS, Address, Measurement
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.wording import count

_NO_SEARCH = (
    "No repair could be worked out, so the suspects are just the rows furthest from the solved circuit. "
    "The prior may also be the cause."
)
_OUT_OF_TIME = "The time ran out during the diagnosis, so it may have missed a likelier suspect."


@dataclass(frozen=True)
class Suspect:
    row: Measurement
    kind: Kind
    widening: float  # how far one end of the row has to move, in the quantity's unit; NaN if none applies
    hint: str | None = None


@dataclass(frozen=True)
class Cause:
    """The likeliest explanation of a contradiction, in a form that can be tried at another time."""

    kind: Literal["defaults", "phases", "network", "reading", "several readings", "unknown"] = "unknown"
    headline: str = ""  # one or two sentences, which are also true at any other time with this cause
    cure: Cure | None = None  # checked to give bounds
    faulty: tuple[Address, ...] = ()  # the rows without which the rest agree
    #: if the network's records look wrong, the parameters that `calibrate` should treat as uncertain
    to_calibrate: Cure | None = None

    @property
    def pseudo(self) -> float:
        """The spread of the load guesses that cures it, or 0 if that is not its cure."""
        return self.cure.pseudo if self.cure else 0.0


@dataclass(frozen=True)
class Diagnosis:
    suspects: list[Suspect]  # likeliest first
    conflict: list[Measurement]  # the rows that weigh most in the contradiction, heaviest first
    sentences: list[str]
    cause: Cause = Cause()
    implied: str | None = None  # the sentence, if any, that gives the first suspect's range from the others


def diagnose(outcome: Outcome, trials: Trials) -> tuple[Diagnosis, Causes]:
    """Explains an outcome that is a contradiction, and returns the explanation with the repairs behind it.

    If the time runs out, it returns what is known by then.
    """
    assert outcome.evidence
    clock = trials.clock
    causes, misfit = likeliest_causes(conditions_of(outcome, reduced=True), clock)
    # The reduced network joins lines together, so a suspect line must be found again in the user's network.
    if outcome.problem.reduced and _blames_a_parameter(causes):
        causes, misfit = likeliest_causes(conditions_of(outcome), clock)
    conditions = causes.conditions
    conflict = find_conflict(outcome, causes, misfit, clock)
    causes, sentences = _among_the_rows(outcome, causes, misfit)
    suspect_of = cache(lambda repair: _suspect(conditions, repair, clock))  # its hint takes several fits
    first = suspect_of(causes.rows[0]) if causes.rows else None

    defaults, found, unlikely = None, [], []
    leading, repairs = [], causes.rows  # the suspects that are not one row, and then those that are
    if misfit and misfit.excess.any():
        defaults = only_defaults(conditions, misfit, trials, causes.is_one_meter)
        if defaults and not defaults.is_credible:
            unlikely.append(defaults.sentence)
            defaults = None
        is_slip = bool(first and first.hint)
        if not (defaults and causes.load_level):  # guesses that are all off by one factor need no other cause
            found = _network_remedies(outcome, causes, misfit, trials, not (is_slip or defaults))
        if found and _network_is_likelier(found[0], causes, is_slip):
            causes, sentences = _blame_network(causes, found[0]), []
            repairs = causes.rows
            leading = _network_suspects(found[0])[: max(MOST_SUSPECTS - len(repairs), 1)]
        elif defaults and defaults.cure and _blames_many_guesses(causes, first):
            # No single load is to blame for guesses that are off as a whole.
            sentences, leading, repairs = [], _all_guesses(conditions), _alone(causes)
    suspects = [*leading, *map(suspect_of, repairs[: MOST_SUSPECTS - len(leading)])]
    sentences += [_remedy_sentence(each, each is causes.network and not defaults) for each in found]
    if defaults:
        sentences.insert(0, defaults.sentence)

    cause = _cause(causes, suspects, sentences, defaults, trials)
    if most := trials.scenario.tolerate:
        sentences.insert(bool(defaults), f"They contradict even if any {count(most, 'meter')} may be wrong.")
    sentences += [*unlikely, *conflict.sentences]
    is_one_suspect = (
        suspects and causes.rows and suspects[0].row is conditions.problem.rows[causes.rows[0].row]
    )
    if implied := implied_range(causes, trials) if is_one_suspect else None:
        sentences.append(implied)
    if not clock() > 0:
        sentences.append(_OUT_OF_TIME)
    in_conflict = conflict.rows or [suspect.row for suspect in suspects]
    return Diagnosis(suspects, in_conflict, sentences, cause, implied), causes


def recurs(cause: Cause, outcome: Outcome, trials: Trials) -> bool:
    """Whether a cause that was found at one time explains the contradiction of another."""
    if cause.kind in ("defaults", "network") and cause.cure and not cause.cure.set_aside:
        return _other_guesses_fit(cause.cure, outcome, trials) or trials.helps(cause.cure)
    with suppress(Unsolved):
        conditions, faulty = conditions_of(outcome, reduced=True), set(cause.faulty)
        misfit = best_fit(conditions, trials.clock)
        if cause.kind == "phases":
            return wrong_phases(conditions, misfit, has_one_suspect=False) is not None
        excused = np.flatnonzero([row.address in faulty for row in conditions.problem.rows])
        if len(excused):
            fit = settle(conditions, misfit, prices(conditions, excused), trials.clock)
            # Among several faults, the smallest come and go with the load.
            allowed = PROMISING * misfit.unexplained(NONE) if cause.kind == "several readings" else 0.0
            return fit.settled and fit.unexplained(excused) <= allowed
    return False


def _other_guesses_fit(cure: Cure, outcome: Outcome, trials: Trials) -> bool:
    """Whether a power flow meets every row once the cure has widened or allocated the loads' guesses.

    If so, the estimate will give bounds, and this is far quicker than running it.
    """
    with suppress(InputError, Unsolved):
        if cure.pseudo or cure.allocate:
            scenario = conditions_of(outcome, reduced=True).problem.scenario
            return best_fit(trials.conditions(cure.applied(scenario)), trials.clock).explains(NONE)
    return False


def _blames_a_parameter(causes: Causes) -> bool:
    rows = causes.conditions.problem.rows
    return any(rows[repair.row].address.quantity in LINE_FACTORS for repair in causes.rows)


def _among_the_rows(outcome: Outcome, causes: Causes, misfit: FittedState | None) -> tuple[Causes, list[str]]:
    """The sentences for what the search among the rows found, and stand-in suspects if it failed."""
    conditions = causes.conditions
    if causes.prior or causes.load_level or causes.rows:
        return causes, causes.sentences()
    if misfit and misfit.excess.any():
        return causes, [ONLY_PRIOR]
    if misfit:
        added = "a constraint added through `constrain`, or " if outcome.constrained else ""
        return causes, [
            f"A state was found that meets every row to about six digits. The cause is {added}the prior, "
            "or rows so exact that their last digits disagree."
        ]
    nothing = np.zeros(len(prices(conditions)))
    solved_circuit = FittedState(conditions.nominal, nothing, nothing, 0.0, False)
    rows = broken_rows(conditions, solved_circuit, np.arange(len(conditions.problem.rows)))
    return Causes(conditions, rows[:MOST_SUSPECTS]), [_NO_SEARCH]


def _network_remedies(
    outcome: Outcome, causes: Causes, misfit: FittedState, trials: Trials, may_be_phases: bool
) -> list[Remedy]:
    """The changes to the network that would explain the contradiction, likeliest first.

    The signs of wrongly recorded phases fit no other remedy, so if they are found the search ends there.
    """
    is_one_fault = causes.faults <= 1 or bool(causes.source_level)
    is_open = may_be_phases and not (trials.scenario.phases or causes.prior or causes.load_level)
    if is_open and (phases := wrong_phases(causes.conditions, misfit, is_one_fault)):
        return [phases]
    found = remedies(outcome.problem, trials, is_unexplained=causes.faults > 1)
    return [remedy for remedy in found if trials.helps(remedy.cure)]


def _network_is_likelier(remedy: Remedy, causes: Causes, is_slip: bool) -> bool:
    """Whether a change to the network is a likelier cause than the suspect readings.

    It is not if a mistake such as a flipped sign (`is_slip`) or one factor on all loads explains the
    readings. Such a match is too exact to be chance.
    """
    if causes.faults > 1 and not causes.source_level:
        return True
    if is_slip or causes.prior or causes.load_level:
        return False
    return not causes.rows or causes.rows[0].measure < remedy.outweighs


def _alone(causes: Causes) -> list[Repair]:
    """The repairs that each restore consistency with no help from another."""
    return [repair for repair in causes.rows if not len(repair.others)]


def _blame_network(causes: Causes, remedy: Remedy) -> Causes:
    """The causes with the network as the likeliest. Only readings that explain it alone stay suspects."""
    return Causes(causes.conditions, _alone(causes), network=remedy)


def _network_suspects(remedy: Remedy) -> list[Suspect]:
    if remedy.cure.phases:
        return [Suspect(each.stated, "network", math.nan, each.hint) for each in remedy.corrections]
    first, *others = (Suspect(each.stated, "network", each.distance) for each in remedy.corrections)
    return [replace(first, hint=f"give {remedy.words}"), *others]


def _remedy_sentence(remedy: Remedy, is_likeliest: bool) -> str:
    if remedy.cure.phases:
        return (
            f"This looks like wrong records rather than a faulty meter: {remedy.cause}. "
            "That is a hint, and `calibrate` can prove it from a series."
        )
    start = "The readings also agree"
    if is_likeliest:
        start = "The network is a likelier cause than a meter: the readings agree"
    return f"{start} if {remedy.cause}. To allow that, give {remedy.words}."


def _blames_many_guesses(causes: Causes, first: Suspect | None) -> bool:
    return bool(causes.load_level or (causes.faults > 1 and first and first.kind == "pseudo-measurement"))


def _all_guesses(conditions: Conditions) -> list[Suspect]:
    """One suspect for the guesses together, with the range of their total active power."""
    rows = [conditions.problem.rows[number] for number in conditions.guesses]
    loads = [row for row in rows if row.address.quantity == "p" and row.address.element.startswith("load.")]
    total = sum(row.lower for row in loads), sum(row.upper for row in loads)
    together = Measurement(Address("load.*", None, "", "p"), *total)
    return [Suspect(together, "pseudo-measurement", math.nan, "the guesses as a whole, and no single load")]


def _suspect(conditions: Conditions, repair: Repair, clock: Clock) -> Suspect:
    problem, number = conditions.problem, repair.row
    row, found = problem.rows[number], conditions.at(repair.fit.state)[number]
    beyond = max(conditions.values.lo[number] - found, found - conditions.values.hi[number], 0.0)
    scale = abs(problem.quantities.locate([row.address])[1].mid[0])
    return Suspect(row, kind_of(row), float(beyond * scale), hint(conditions, repair, clock))


def _cause(
    causes: Causes,
    suspects: list[Suspect],
    sentences: list[str],
    defaults: DefaultsAtFault | None,
    trials: Trials,
) -> Cause:
    """The likeliest cause, in the form that can be tried at other times of a series.

    Some causes have no cure here. The caller may then try setting their suspects aside.
    """
    rows = causes.conditions.problem.rows

    def addresses(numbers: np.ndarray) -> tuple[Address, ...]:
        return tuple(rows[number].address for number in numbers)

    is_slip = bool(suspects and suspects[0].kind == "meter" and suspects[0].hint)
    if defaults and not is_slip:
        headline = f"{ONLY_DEFAULTS} The guesses for the unmetered loads are at fault."
        headline = headline if defaults.cure else defaults.sentence
        return Cause("defaults", headline, defaults.cure, addresses(defaults.defaults))
    if (remedy := causes.network) and remedy.cure.phases:
        # A series is sent to `calibrate` instead, so the estimate with every phase in doubt is not needed.
        helps = not trials.scenario.of_a_series and trials.helps(remedy.cure)
        return Cause("phases", sentences[0], remedy.cure if helps else None, to_calibrate=remedy.cure)
    if remedy:
        # Regulators and switches move, so only a fixed tap or an impedance can be learnt from a series.
        switches = {row.address for row in remedy.cure.rows if row.address.quantity == CLOSED}
        is_record = not switches and bool(remedy.cure.rows or remedy.cure.lines)
        # A further row cannot undo one that the user has given for the same switch.
        can_be_added = switches.isdisjoint(row.address for row in trials.scenario.measurements)
        cure = remedy.cure if can_be_added else None
        return Cause("network", sentences[0], cure, to_calibrate=remedy.cure if is_record else None)
    if causes.load_level:
        return Cause("reading", sentences[0], faulty=addresses(causes.conditions.guesses))
    if causes.meters:
        return Cause("reading", sentences[0], faulty=addresses(causes.meters[0].causes), to_calibrate=Cure())
    if causes.faults > 1 and not causes.source_level:
        elements = {rows[repair.row].address.element for repair in causes.rows[: causes.faults]}
        faulty = tuple(row.address for row in rows if row.address.element in elements)
        headline = "No one reading explains it, so several meters or the network's records are wrong."
        return Cause("several readings", headline, faulty=faulty, to_calibrate=Cure())
    if causes.faults and not causes.prior:
        return Cause("reading", faulty=addresses(causes.rows[0].stretched))
    return Cause(headline=" ".join(sentences[:1]))
