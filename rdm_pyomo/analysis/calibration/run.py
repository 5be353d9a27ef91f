"""One calibration, from a scenario with a series to what was learnt and what was found wrong."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from rdm_pyomo.analysis.calibration import findings as wording
from rdm_pyomo.analysis.calibration.cable_types import by_cable_type, learnt_rows
from rdm_pyomo.analysis.calibration.corrections import (
    Correction,
    Either,
    Omission,
    Relabelling,
    Rescaling,
    Shuffling,
    corrected,
)
from rdm_pyomo.analysis.calibration.findings import Finding
from rdm_pyomo.analysis.calibration.hints import OrderHint, order_hints, sign_hints, voltmeters
from rdm_pyomo.analysis.calibration.parameters import PooledBounds, constants, narrow
from rdm_pyomo.analysis.calibration.remedies import Mend
from rdm_pyomo.analysis.calibration.screening import Screening
from rdm_pyomo.analysis.layout import lay_out
from rdm_pyomo.analysis.phases import PhaseProofs, likely_phases
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.grid.measurement import Address, Measurement, Series
from rdm_pyomo.grid.phasing import connected_rows, phasing_of
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.wording import Assumption, Sentence, count

_MOST_WATCHED = 4
_NEEDS_A_SERIES = (
    "calibrate learns from a series, and these measurements have {}. Give readings of many times, best a day "
    "or more: a table with a `time` column, or an export with --tags. For one time, use solve."
)
_NEEDS_A_DOUBT = (
    "Nothing was in doubt, so only the meters were checked. To learn phases, add --phases 'load.*'. To learn "
    "impedances, add --lines 10%. To learn a tap, give it a row such as transformer.NAME,2,,tap,0.95,1.05."
)
_NO_PHASES = PhaseProofs([], [], [], True, None)


@dataclass
class Calibration:
    """All that a calibration found. `scenario` is the user's, with no correction made."""

    scenario: Scenario
    phases: PhaseProofs
    narrowing: PooledBounds
    learnt: list[Measurement] = field(default_factory=list)
    #: the addresses of `learnt` whose range is narrower than the one that was given
    proved: set[Address] = field(default_factory=set)
    #: what the proofs rest on, as `with the readings of ... set aside`; blank if they use all as given
    proviso: str = ""
    findings: list[Finding] = field(default_factory=list)
    #: those that the tag map should have: the ones adopted, and then the ones that hints suggest
    corrections: list[Correction] = field(default_factory=list)
    #: the meters whose readings the report compares with their bounds
    watched: list[Address] = field(default_factory=list)
    times_set_aside: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    status: str = "ok"  # or `contradictory`, if no few corrections let most of the times agree
    complete: bool = True  # False if a time limit or Ctrl-C left work undone
    checked: int = 0  # the number of times at which the meters were checked against each other
    seconds: float = 0.0

    @property
    def series(self) -> Series:
        assert self.scenario.series
        return self.scenario.series

    @property
    def changes_the_tag_map(self) -> bool:
        return any(
            each.times is None if isinstance(each, Omission) else isinstance(each, Rescaling | Relabelling)
            for each in self.corrections
        )

    @property
    def set_aside(self) -> list[Address]:
        """The readings that were not used, at some times or at all."""
        frozen = (channel.address for channel in self.series.coverage if channel.frozen)
        omitted = (
            address for each in self.corrections if isinstance(each, Omission) for address in each.addresses
        )
        return list(dict.fromkeys([*omitted, *frozen]))


def run_calibration(scenario: Scenario, cable_types: bool, workers: Workers, budget: Budget) -> Calibration:
    """Raises InputError unless the scenario has readings of two times at least."""
    if not scenario.series or len(scenario.series.times) < 2:
        raise InputError(_NEEDS_A_SERIES.format("only one time" if scenario.series else "no times"))
    if cable_types and not any(address.element.startswith("line.") for address in constants(scenario)):
        raise InputError("--cable-types needs a range for the lines' impedances; add --lines 10%")
    with budget.catching_interrupt():
        found = _Run(scenario, cable_types, workers, budget).result
    if budget.cut_short:
        found.warnings.append(
            f"{budget.why_stopped}. What is proved is valid, but a full run may prove more."
        )
    found.complete, found.seconds = not budget.cut_short, budget.elapsed
    return found


class _Run:
    def __init__(self, scenario: Scenario, cable_types: bool, workers: Workers, budget: Budget) -> None:
        assert scenario.series
        self._scenario, self._series, self._workers, self._budget = scenario, scenario.series, workers, budget
        self._unordered = phasing_of(scenario).unordered
        estimator = SnapshotEstimator(scenario)
        estimator.fork(scenario=scenario.at(self._series.times[0])).prepare()  # refuses a bad network at once
        unordered = [
            Shuffling(meter) for meter in voltmeters(self._series) if meter[0].element in self._unordered
        ]
        self._screening = screening = Screening(estimator, unordered, workers, budget)
        with budget.portion(0.7):
            screening.run()
        given = constants(scenario)
        self.result = Calibration(scenario, _NO_PHASES, PooledBounds(given, dict(given)))
        self.result.warnings += scenario.warnings
        self.result.checked = len(screening.checked)
        self.result.findings += wording.frozen_meters(self._series.coverage)
        if screening.has_failed:
            self._give_up()
        else:
            self._learn(cable_types)
        self.result.findings = wording.in_order(self.result.findings)

    def _give_up(self) -> None:
        """No few faults explain the conflict, so nothing is proved from the readings."""
        screening, result = self._screening, self.result
        result.phases = replace(_NO_PHASES, elements=likely_phases(self._scenario, self._budget))
        times = list(
            dict.fromkeys(
                [*(time for mend in screening.mends for time in mend.times), *screening.worst_times]
            )
        )
        proof = screening.proved_conflict([], times)
        result.findings.append(wording.unresolved_conflict(times, len(screening.checked), proof, True))
        result.findings += (wording.of_suspect(mend) for mend in screening.mends if mend.explanation)
        result.status = "contradictory" if proof else "ok"
        result.assumptions += self._scenario.assumptions

    def _learn(self, cable_types: bool) -> None:
        screening, result = self._screening, self.result
        result.corrections += [mend.correction for mend in screening.mends]
        orders, signs = self._hints()
        # A hint is allowed for and not adopted: the readings are widened to hold with it and without it.
        corrections = [each for mend in screening.mends for each in mend.for_proofs]
        corrections += map(Either.of, signs)
        corrections += [
            Shuffling(hint.addresses) for hint in orders if hint.addresses[0].element not in self._unordered
        ]
        if reconnection := screening.reconnection:
            result.times_set_aside += reconnection.earlier
            result.findings += wording.of_reconnection(reconnection)
        if times := screening.worst_times:
            self._set_times_aside(times, screening.proved_conflict(screening.mends, times))
        result.phases = screening.proved_phases(corrections, result.times_set_aside)
        if conflict := result.phases.conflict:
            result.findings.append(wording.phase_conflict(conflict.addresses))
        doubted = corrected(self._scenario, corrections, result.times_set_aside)
        scenario = replace(doubted, measurements=(*doubted.measurements, *result.phases.rows()))

        result.watched = self._watched(screening.mends, signs)
        pooled = by_cable_type(scenario) if cable_types else scenario
        fits = screening.fits_of(pooled) if cable_types else screening.fits
        result.narrowing = narrowing = narrow(pooled, fits, result.watched, self._workers, self._budget)
        if times := narrowing.contradictory:
            self._set_times_aside(times, f"at {times[0]}")
        result.learnt = [*result.phases.rows(), *learnt_rows(scenario, narrowing.learnt)]
        doubts = {row.address: (row.lower, row.upper) for row in connected_rows(phasing_of(doubted).possible)}
        doubts |= constants(scenario)
        result.proved = {
            row.address for row in result.learnt if (row.lower, row.upper) != doubts[row.address]
        }
        result.proviso = wording.proviso(screening.mends, self._series.coverage, result.times_set_aside)
        result.corrections += signs

        mended = {address for mend in screening.mends for address in mend.correction.addresses}
        learnt = {address: ends for address, ends in narrowing.learnt.items() if address not in mended}
        proved = [
            *wording.wrong_phases(result.phases.elements),
            *wording.wrong_parameters(scenario.network, learnt),
            *self._orders(orders),
        ]
        result.findings += [
            *(finding for mend in screening.mends for finding in self._findings_of(mend)),
            *wording.resting_on(proved, self._corrected(screening.mends)),
            *wording.inconstant_parameters(narrowing),
            *map(wording.of_sign_hint, signs),
        ]
        result.assumptions += self._assumptions(scenario, pooled)
        result.warnings += [*result.phases.warnings, *self._warnings()]

    def _hints(self) -> tuple[list[OrderHint], list[Rescaling]]:
        screening = self._screening
        if self._budget.spent():
            return [], []
        scenario, fits = screening.scenario(), [fit for fit in screening.fits if not fit.own.total]
        mended = {address.element for mend in screening.mends for address in mend.correction.addresses}
        orders = [
            each
            for each in order_hints(scenario, fits, self._unordered)
            if each.addresses[0].element not in mended
        ]
        return orders, [
            each for each in sign_hints(scenario, fits) if each.addresses[0].element not in mended
        ]

    def _set_times_aside(self, times: Sequence[str], proof: str | None) -> None:
        self.result.findings.append(wording.unresolved_conflict(times, len(self._series.times), proof, False))
        self.result.times_set_aside += times

    def _findings_of(self, mend: Mend) -> Iterator[Finding]:
        others = [each for each in self._screening.mends if each.correction != mend.correction]
        found = wording.of_mend(mend, len(self._screening.checked), self.result.narrowing.learnt)
        return wording.resting_on(found, self._corrected(others))

    @staticmethod
    def _corrected(mends: Sequence[Mend]) -> list[str]:
        """Doubting more phases takes nothing as right, so it does not count."""
        return list(dict.fromkeys(mend.explanation.hypothesis.subject for mend in mends if mend.explanation))

    def _orders(self, hints: Sequence[OrderHint]) -> Iterator[Finding]:
        """The findings on the order of each meter's voltages. The order chosen joins the corrections."""
        hinted = {hint.addresses: hint for hint in hints}
        for meter in voltmeters(self._series):
            bus, labels = meter[0].element, [address.phase for address in meter]
            of_times = [
                each.orders[bus] for each in self.result.narrowing.times.values() if bus in each.orders
            ]
            left = (
                [order for order in of_times[0] if all(order in each for each in of_times)]
                if of_times
                else []
            )
            is_wrong = bool(left) and not any(
                all(label == phase for label, phase in each.items()) for each in left
            )
            if (hint := hinted.get(meter)) and not (is_wrong and len(left) == 1):
                order = hint.order
                yield wording.of_order_hint(hint, is_wrong)
            elif is_wrong and set(left[0]) == set(labels):
                order = left[0]
                yield wording.of_proved_order(meter, order, len(left) == 1)
            else:
                continue
            targets = tuple(address._replace(phase=order[address.phase]) for address in meter)
            self.result.corrections.append(Relabelling(meter, targets))

    def _watched(self, mends: Sequence[Mend], signs: Sequence[Correction]) -> list[Address]:
        """One address of each faulty meter, and the voltmeter that is furthest from the source."""
        read = [channel.address for channel in self._series.coverage if channel.times]
        faulty = [each.addresses[0] for each in (*(mend.correction for mend in mends), *signs)]
        faulty += [channel.address for channel in self._series.coverage if channel.frozen]
        by_element = {address.element: address for address in reversed(faulty) if address in read}
        network = self._scenario.network
        distance = lay_out(network).distance
        buses = {f"{leg.kind}.{leg.name}": leg.bus for leg in network.legs}
        unknown = {each.element for each in self.result.phases.elements if len(each.possible) > 1}
        furthest = sorted(
            (address for address in read if address.quantity == "v" and address.element not in unknown),
            key=lambda each: -distance.get(buses.get(each.element, each.element.partition(".")[2]), 0),
        )
        return list(
            dict.fromkeys(
                [*list(reversed(by_element.values()))[: _MOST_WATCHED - 1], *(furthest or read)[:1]]
            )
        )

    def _assumptions(self, scenario: Scenario, pooled: Scenario) -> list[str]:
        result = self.result
        given = result.narrowing.given
        taps = [address.element for address in given if address.quantity == "tap"]
        lines = [address.element for address in constants(scenario) if address.quantity != "tap"]
        of_times = [each.assumptions for each in result.narrowing.times.values() if each.bounds is not None]
        return _merged(
            [
                *Assumption.about(taps, "The tap of {} is the same at every time."),
                *Assumption.about(lines, "The impedance of {} is the same at every time."),
                *(each for mend in self._screening.mends for each in wording.assumption_of(mend)),
                *result.phases.assumptions,
                *pooled.assumptions,
                *(sentence for sentences in of_times for sentence in sentences),
            ]
        )

    def _warnings(self) -> Iterator[str]:
        result, total = self.result, len(self._series.times)
        if not (result.narrowing.given or result.phases.elements or self._unordered):
            yield _NEEDS_A_DOUBT
        if (checked := result.checked) < total:
            yield f"The meters were checked against each other at {checked:,} of the {count(total, 'time')}."
        for cause in dict.fromkeys(result.narrowing.failures.values()):
            times = [time for time, each in result.narrowing.failures.items() if each == cause]
            yield Sentence(f"The estimate failed at {{}}: {cause}", times)


def _merged(sentences: Iterable[str]) -> list[str]:
    """Each claim once, with the subjects that it had at any time."""
    subjects: dict[str, list[str]] = {}
    for sentence in map(Sentence.of, sentences):
        subjects.setdefault(sentence.claim, []).extend(sentence.subjects)
    return [Assumption(claim, names) for claim, names in subjects.items()]
