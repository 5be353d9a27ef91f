"""Finds the fewest corrections with which the readings of every time agree with the network.

Linear fits choose each correction, with every element on its likely phase. An estimate then tries to prove
that the readings conflict without it.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import Correction, Omission, Restatement, corrected
from rdm_pyomo.analysis.calibration.explanations import FittedFault, explain
from rdm_pyomo.analysis.calibration.fitter import Fitter
from rdm_pyomo.analysis.calibration.linear_fit import LinearFit
from rdm_pyomo.analysis.calibration.remedies import Mend, mend_for
from rdm_pyomo.analysis.calibration.suspects import FaultKind, Hypothesis, hypotheses
from rdm_pyomo.analysis.phases import ElementPhase, PhaseProofs, likely_phases, prove_phases
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.attachments import attachments
from rdm_pyomo.grid.measurement import CONNECTED, Address
from rdm_pyomo.grid.phasing import phasing_of
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.elastic import Unsolved

Item = TypeVar("Item")

_MOST_CORRECTIONS = 16
_FEW_FAULTS, _MOST_FREED = 2, 1 / 3  # more faults than that may free only this share of the channels
_MOST_WITH_OTHER_GUESSES = 3  # corrections, after which the likely phases are trusted
_CONFLICTING_TIMES, _AGREEING_TIMES = 8, 5  # on which hypotheses are tried
_TIMES_TO_PROVE = 2
#: In the slopes of all the fits that are made in one check, and of those that are kept from it.
_CHECKED_NUMBERS, _KEPT_NUMBERS = 2e8, 4e6
_FEWEST_TIMES, _MOST_CHECKED, _MOST_KEPT = 6, 3000, 32
_LIKE_ITS_OWN = 3.0  # a borrowed fit's misfit is believed, up to this multiple of the one at its own time
_FEWEST_FOR_A_CONSTANT = 3  # times with a conflict
_MOST_ATTEMPTS = 3  # to find one more correction
_HELPED = 0.9  # a correction helps at a time if it leaves less than this share of the misfit
_RARE = 0.1  # a meter that is wrong at no more than this share of the times is set aside only at those
_NEARLY_ALL = 0.03  # of the misfit, which a full explanation may leave


class _GuessTrial(NamedTuple):
    """The best explanation of a conflict, if the elements are on the likely phases of `guess`."""

    guess: list[ElementPhase]
    fitter: Fitter
    fits: list[LinearFit]
    found: FittedFault | None

    @property
    def misfit(self) -> float:
        return self.found.misfit if self.found else sum(fit.own.total for fit in self.fits)

    @property
    def is_simple(self) -> bool:
        """Whether one constant fault, or one channel, explains everything."""
        if not self.found or self.found.misfit:
            return False
        return self.found.hypothesis.fault.is_constant or len(self.found.hypothesis.addresses) == 1


class Reconnection(NamedTuple):
    """A hint that some elements were moved to other phases during the series."""

    earlier: list[str]  # the times before that, which are left out
    moves: list[tuple[str, str, str]]  # each element, with its phase before and after


class Screening:
    """A series, and the corrections that have been adopted for it so far."""

    def __init__(
        self, estimator: SnapshotEstimator, standing: Sequence[Correction], workers: Workers, budget: Budget
    ) -> None:
        """The `standing` corrections apply to the linear fits alone, which cannot doubt a meter's order."""
        assert estimator.scenario.series
        self._estimator, self._standing, self._workers, self._budget = estimator, standing, workers, budget
        self._times = list(estimator.scenario.series.times)
        self._stale = {each.address for each in estimator.scenario.series.coverage if each.frozen}
        self._proofs: dict[tuple[tuple[Correction, ...], tuple[str, ...]], PhaseProofs] = {}
        self._guess: list[ElementPhase] = []
        self.mends: list[Mend] = []
        self.reconnection: Reconnection | None = None
        #: the times that have a linear fit, and those of them whose readings conflict, with their misfits
        self.checked: set[str] = set()
        self.misfits: dict[str, float] = {}
        #: the fits of some times that are spread over the series
        self.fits: list[LinearFit] = []

    def scenario(self, mends: Iterable[Mend] | None = None) -> Scenario:
        """With these corrections made, or else with all that were adopted."""
        chosen = self.mends if mends is None else mends
        return corrected(self._estimator.scenario, [mend.correction for mend in chosen])

    def run(self) -> None:
        """Adopts corrections until no conflict is left, none helps, or the time is up."""
        self._guess = likely_phases(self._estimator.scenario, self._budget)
        self._check_all()
        if self.misfits and self._is_guessed() and not (proofs := self.proved_phases([])).conflict:
            self._guess = proofs.elements  # the misfit may only have shown that a guess was wrong
            self._check_all()
        if self.misfits and self._is_guessed():
            self._leave_out_earlier_phases()
        while self.misfits and self._may_go_on() and (mend := self._next_mend()):
            self.mends.append(mend)
            self._guess = likely_phases(self.scenario(), self._budget)
            self._check_all()
        self._drop_needless()
        if self._frees_too_much():
            return
        self.mends = [self._judged(mend) for mend in self.mends]
        if self.misfits and self._is_guessed() and not self.proved_conflict(self.mends, self.worst_times):
            self.misfits = {}

    def proved_phases(self, corrections: Sequence[Correction], without: Sequence[str] = ()) -> PhaseProofs:
        """What the series proves with these corrections made, and `without` some of its times."""
        key = tuple(corrections), tuple(without)
        if key not in self._proofs:
            scenario = corrected(self._estimator.scenario, corrections, without)
            with self._budget.portion(0.7):
                self._proofs[key] = prove_phases(scenario, self._budget, self._workers)
        return self._proofs[key]

    def proved_conflict(self, mends: Sequence[Mend], times: Sequence[str]) -> str | None:
        """Where the readings are proved to contradict with only these mends, as `at` one of the times."""
        phases, scenario = self.proved_phases([mend.correction for mend in mends]), self.scenario(mends)
        if phases.conflict:
            return "for every choice of phases"
        scenario = replace(scenario, measurements=(*scenario.measurements, *phases.rows()))
        source = frozenset([f"bus.{scenario.network.sources[0].bus}"])
        request = Request(selection=Selection(source, frozenset(["v"])))
        with self._budget.counting("proving a conflict", _TIMES_TO_PROVE) as advance:
            for time in times[:_TIMES_TO_PROVE]:
                if self._budget.spent():
                    break
                snapshot = self._estimator.fork(scenario=scenario.at(time), request=request)
                if not snapshot.bound(self._budget).box:
                    return f"at {time}"
                advance(1)
        return None

    def fits_of(self, scenario: Scenario) -> list[LinearFit]:
        """The fits of the same times as `fits`, in a scenario that has other parameters."""
        assert scenario.series
        fitter = Fitter(corrected(scenario, self._standing), self._guess, self._estimator.networks)
        times = [fit.time for fit in self.fits if fit.time in scenario.series.times]
        return self._fits(fitter, times, "fitting the readings")

    @property
    def worst_times(self) -> list[str]:
        return _worst_first(self.misfits)

    @property
    def has_failed(self) -> bool:
        """Whether no few faults were found with which most of the times agree."""
        return 2 * len(self.misfits) > len(self.checked) or self._frees_too_much()

    def _frees_too_much(self) -> bool:
        """With many quantities free at every time, any readings at all would agree."""
        faults = [mend.explanation.hypothesis for mend in self.mends if mend.explanation]
        freed = [len(each.addresses) for each in faults if not each.fault.is_constant]
        return len(freed) > _FEW_FAULTS and sum(freed) > _MOST_FREED * len(self._estimator.scenario.extremes)

    def _may_go_on(self) -> bool:
        return len(self.mends) < _MOST_CORRECTIONS and not self._frees_too_much()

    def _leave_out_earlier_phases(self) -> None:
        """If one guess of the phases fits the start of the series and another its end, keeps only the end."""
        scenario = self._estimator.scenario
        conflicting = [number for number, time in enumerate(self._times) if time in self.misfits]
        for cut in (conflicting[0], conflicting[-1] + 1):
            earlier, later = self._times[:cut], self._times[cut:]
            if min(len(earlier), len(later)) < _FEWEST_TIMES:
                continue
            start, end = corrected(scenario, [], later), corrected(scenario, [], earlier)
            before, after = likely_phases(start, self._budget), likely_phases(end, self._budget)
            moves = [
                (old.element, old.likely, new.likely)
                for old, new in zip(before, after, strict=True)
                if old.metered and old.likely != new.likely
            ]
            parts = ((before, earlier), (after, later))
            if moves and not any(
                self._misfits(self._fitter([], guess), spread(times, _MOST_KEPT)) for guess, times in parts
            ):
                self.reconnection = Reconnection(earlier, moves)
                self._estimator, self._times = self._estimator.fork(scenario=end), later
                self._guess, self._proofs, self.misfits = after, {}, {}
                self._check_all()
                return

    def _is_guessed(self) -> bool:
        return any(each.metered and len(each.possible) > 1 for each in self._guess)

    def _fitter(self, mends: Sequence[Mend], guess: list[ElementPhase] | None = None) -> Fitter:
        scenario = corrected(self.scenario(mends), self._standing)
        return Fitter(scenario, guess or self._guess, self._estimator.networks)

    def _check_all(self) -> None:
        """Fits a few times in full. Each other time borrows the nearest fit, unless that shows a conflict."""
        fitter, times = self._fitter(self.mends), self._times
        size = len(fitter.metered) * (len(fitter.metered) + 2 * len(fitter.scenario.network.legs)) or 1
        fitted = spread(times, int(np.clip(_KEPT_NUMBERS / size, _FEWEST_TIMES, _MOST_KEPT)))
        others = spread(times, int(np.clip(_CHECKED_NUMBERS / size, _FEWEST_TIMES, _MOST_CHECKED)))
        others += spread(list(self.misfits), _MOST_KEPT)
        self.fits = self._fits(fitter, fitted, "fitting the readings")
        totals = {fit.time: fit.own.total for fit in self.fits}
        with self._budget.counting("checking the meters", len(others)) as advance:
            for time in others if self.fits else ():
                if time not in totals and not self._budget.spent():
                    totals |= self._borrowed_misfit(fitter, time)
                advance(1)
        self.checked, self.misfits = set(totals), {time: total for time, total in totals.items() if total}

    def _borrowed_misfit(self, fitter: Fitter, time: str) -> dict[str, float]:
        """The time with its misfit, or nothing if it has no fit."""
        assert fitter.scenario.series
        readings = fitter.scenario.series.at(time)
        nearest = min(self.fits, key=lambda fit: fit.distance_to(readings))
        with suppress(Unsolved):
            total = nearest.misfit(*nearest.with_readings(readings)).total
            if not total or total < _LIKE_ITS_OWN * nearest.own.total:
                return {time: total}
        fit = fitter.fit(time)
        return {time: fit.own.total} if fit else {}

    def _fits(
        self, fitter: Fitter, times: Sequence[str], stage: str, with_faults: bool = False
    ) -> list[LinearFit]:
        fits = []
        with self._budget.counting(stage, len(times)) as advance:
            for time in times:
                if not self._budget.spent() and (fit := fitter.fit(time, with_faults)):
                    fits.append(fit)
                advance(1)
        return fits

    def _misfits(self, fitter: Fitter, times: Sequence[str]) -> dict[str, float]:
        fits = self._fits(fitter, times, "trying a correction")
        return {fit.time: fit.own.total for fit in fits if fit.own.total}

    def _next_mend(self) -> Mend | None:
        agreeing = [time for time in self._times if time in self.checked and time not in self.misfits]
        times = [*spread(self.worst_times, _CONFLICTING_TIMES), *spread(agreeing, _AGREEING_TIMES)]
        failed: list[Hypothesis] = []
        for _ in range(_MOST_ATTEMPTS):
            best = self._trial(self._guess, times, failed)
            if not any(fit.own.total for fit in best.fits):
                return None
            if not (best.is_simple or failed):
                best = self._with_other_guesses(best, times)
                if not best.is_simple and (rephasing := self._rephasing(times, best.misfit)):
                    return rephasing
            if not best.found or self._budget.spent():
                break
            mend = mend_for(best.found, best.fits, best.fitter, tuple(self.worst_times))
            if confirmed := self._confirmed(mend, best.guess):
                return confirmed
            failed.append(best.found.hypothesis)
        return None

    def _trial(
        self,
        guess: list[ElementPhase],
        times: list[str],
        failed: Sequence[Hypothesis] = (),
        further: Sequence[Mend] = (),
    ) -> _GuessTrial:
        """It leaves out the hypotheses that have `failed`, and makes some `further` corrections first."""
        fitter = self._fitter([*self.mends, *further], guess)
        fits = self._fits(fitter, times, "looking for a fault", with_faults=True)
        if not any(fit.own.total for fit in fits):
            return _GuessTrial(guess, fitter, fits, None)
        barred = {(each.fault, each.subject) for each in failed}
        candidates = [
            each for each in hypotheses(fitter, fits[0]) if (each.fault, each.subject) not in barred
        ]
        if len(self.misfits) < _FEWEST_FOR_A_CONSTANT <= len(self.checked) - len(self.misfits):
            candidates = [each for each in candidates if not each.fault.is_constant]  # it would show more
        found = self._stale_meter(fits, candidates) or explain(fits, candidates, self._budget)
        return _GuessTrial(guess, fitter, fits, found)

    def _with_other_guesses(self, best: _GuessTrial, times: list[str]) -> _GuessTrial:
        """A faulty meter can mislead the guess of the phases, and then no one fault explains the conflict."""
        tried = [[each.likely for each in best.guess]]
        for guess in self._other_guesses():
            if (phases := [each.likely for each in guess]) not in tried:
                tried.append(phases)
                trial = self._trial(guess, times)
                if trial.is_simple:
                    return trial
                if trial.found and trial.misfit < best.misfit / 2:
                    best = trial
        return best

    def _other_guesses(self) -> Iterator[list[ElementPhase]]:
        """The likely phases without the buses' voltmeters, those without the flows, and the recorded ones."""
        if not self._is_guessed() or len(self.mends) >= _MOST_WITH_OTHER_GUESSES:
            return
        scenario = self.scenario()
        assert scenario.series
        read = [row.address for row in scenario.series.extremes]
        for left_out in (
            tuple(each for each in read if each.element.startswith("bus.") and each.quantity == "v"),
            tuple(each for each in read if each.terminal),
        ):
            if left_out:
                yield likely_phases(corrected(scenario, [Omission(left_out)]), self._budget)
        yield [
            each._replace(likely=each.recorded) if each.recorded in each.possible else each
            for each in self._guess
        ]

    def _stale_meter(self, fits: list[LinearFit], candidates: list[Hypothesis]) -> FittedFault | None:
        """A meter that is frozen at some times is the first suspect at the others, on all those channels."""
        stale = [
            each
            for each in candidates
            if each.fault is FaultKind.METER and self._stale.issuperset(each.addresses)
        ]
        whole = [
            each for each in stale if not any(set(each.addresses) < set(other.addresses) for other in stale)
        ]
        found = explain(fits, whole, self._budget) if whole else None
        return found if found and not found.misfit else None

    def _confirmed(self, mend: Mend, guess: list[ElementPhase]) -> Mend | None:
        """The mend with the times that it helps in new fits, or None if it helps none."""
        tried = spread(mend.times, _MOST_KEPT)
        left = self._misfits(self._fitter([*self.mends, mend], guess), tried)
        unhelped = {time for time in left if left[time] > _HELPED * self.misfits[time]}
        if len(unhelped) == len(tried):
            return None
        helped = tuple(time for time in mend.times if time not in unhelped)
        is_rare = len(helped) <= _RARE * len(self._times) and len(self.checked) == len(self._times)
        if is_rare and self._stale.isdisjoint(mend.correction.addresses):
            mend = replace(mend, correction=mend.correction.only_at(helped))
        return replace(mend, times=helped)

    def _rephasing(self, times: list[str], rival_misfit: float) -> Mend | None:
        """Doubts the phases that the user took as recorded, if other phases explain the conflict.

        Once some records are seen to be wrong, no metered element's record is trusted.
        """
        scenario = self.scenario()
        settled = {each.element for each in phasing_of(scenario).possible}
        others = {name: each for name, each in attachments(scenario.network).items() if name not in settled}
        guess = likely_phases(replace(scenario, phases=(*scenario.phases, *others)), self._budget)
        doubted = [each for each in guess if each.element in others and each.metered]
        if all(each.likely == each.recorded for each in doubted):
            return None
        addresses = tuple(
            Address(each.element, None, phase, CONNECTED) for each in doubted for phase in each.possible
        )
        mend = Mend(Restatement(addresses, ((0, 1),) * len(addresses)), None, tuple(self.worst_times))
        guess = [each for each in guess if each.metered or each.element in settled]
        left = sum(self._misfits(self._fitter([*self.mends, mend], guess), times).values())
        before = sum(self.misfits.get(time, 0) for time in times)
        if left <= _NEARLY_ALL * before + min(before / 2, rival_misfit):
            return mend
        return mend if self._trial(guess, times, further=[mend]).misfit < rival_misfit / 2 else None

    def _drop_needless(self) -> None:
        """A later correction may cover an earlier one's fault too."""
        for mend in list(self.mends) if len(self.mends) > 1 else ():
            others = [each for each in self.mends if each is not mend]
            times = spread(mend.times, 2 * _CONFLICTING_TIMES)
            without = self._misfits(self._fitter(others), times)
            needed = {
                time: total for time, total in without.items() if _HELPED * total > self.misfits.get(time, 0)
            }
            if self._budget.spent():
                return
            if needed or mend.explanation is None:
                order = tuple(dict.fromkeys([*_worst_first(needed), *mend.times]))
                self.mends = [replace(mend, times=order) if each is mend else each for each in self.mends]
            else:
                self.mends = others

    def _judged(self, mend: Mend) -> Mend:
        """With the proof of its conflict, which counts only at a time that agrees once it is made."""
        if not mend.explanation:
            return mend
        others = [each for each in self.mends if each is not mend]
        proof = self.proved_conflict(others, [time for time in mend.times if time not in self.misfits])
        together = [each for each in others if each.explanation and mend.times[0] in each.times]
        is_tangled = bool(together) and any(each.is_pliant for each in (mend, *together))
        return replace(mend, proof=proof, is_tangled=is_tangled)


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many items, evenly spaced from the first to the last."""
    positions = np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))
    return [items[position] for position in positions]


def _worst_first(misfits: dict[str, float]) -> list[str]:
    return sorted(misfits, key=lambda time: -misfits[time])
