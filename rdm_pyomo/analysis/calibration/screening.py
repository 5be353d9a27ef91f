"""Finds the fewest corrections with which the readings of every time agree with the network."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import Correction, Restatement, corrected
from rdm_pyomo.analysis.calibration.explanations import Explanation, explain
from rdm_pyomo.analysis.calibration.fitter import Fitter
from rdm_pyomo.analysis.calibration.linear_fit import LinearFit
from rdm_pyomo.analysis.calibration.remedies import correction_for
from rdm_pyomo.analysis.calibration.suspects import Fault, Hypothesis, hypotheses
from rdm_pyomo.analysis.phases import PhaseProofs
from rdm_pyomo.estimation.estimator import Estimator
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


@dataclass(frozen=True)
class Mend:
    """A correction that the readings call for."""

    correction: Correction
    explanation: Explanation | None  # None if elements are on other phases than the file's
    times: tuple[str, ...]  # at which the readings conflict without it, the worst first
    proved_at: str | None = None  # a time at which that conflict is proved


class Screening:
    """A series, and the corrections that have been adopted for it so far."""

    def __init__(
        self,
        estimator: Estimator,
        standing: Sequence[Correction],
        prove_phases: Callable[[Scenario], PhaseProofs],
        budget: Budget,
    ) -> None:
        """The `standing` corrections apply to the linear fits alone, which cannot doubt a meter's order."""
        assert estimator.scenario.series
        self._estimator, self._standing, self._prove, self._budget = estimator, standing, prove_phases, budget
        self._times = list(estimator.scenario.series.times)
        self._stale = {each.address for each in estimator.scenario.series.coverage if each.frozen}
        self._may_doubt_phases = True
        self._proved_with: list[Correction] = []
        self.mends: list[Mend] = []
        #: what is proved of the phases, with the corrections made
        self.phases = prove_phases(estimator.scenario)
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
        self._check_all()
        while self._has_conflict() and len(self.mends) < _MOST_CORRECTIONS and (mend := self._next_mend()):
            self.mends.append(mend)
            if self.phases.conflict or mend.explanation is None:
                self._update_phases()
            self._check_all()
        if self.mends:
            self._drop_needless()
            self._update_phases()
            self.mends = [replace(mend, proved_at=self._proof_of(mend)) for mend in self.mends]

    def contradicted_at(self, scenario: Scenario, times: Sequence[str]) -> str | None:
        """The first of a few times at which the readings are proved to contradict."""
        source = frozenset([f"bus.{scenario.network.sources[0].bus}"])
        request = Request(selection=Selection(source, frozenset(["v"])))
        with self._budget.counting("proving a conflict", _TIMES_TO_PROVE) as advance:
            for time in times[:_TIMES_TO_PROVE]:
                if self._budget.spent():
                    break
                if (
                    not self._estimator.fork(scenario=scenario.at(time), request=request)
                    .bound(self._budget)
                    .box
                ):
                    return time
                advance(1)
        return None

    def fits_of(self, scenario: Scenario) -> list[LinearFit]:
        """The fits of the same times as `fits`, in a scenario that has other parameters."""
        assert scenario.series
        fitter = Fitter(corrected(scenario, self._standing), self.phases.elements, self._estimator.networks)
        times = [fit.time for fit in self.fits if fit.time in scenario.series.times]
        return list(self._fits(fitter, times, "fitting the readings"))

    @property
    def worst_times(self) -> list[str]:
        return _worst_first(self.misfits)

    def _update_phases(self) -> None:
        corrections = [mend.correction for mend in self.mends]
        if corrections != self._proved_with:
            self.phases, self._proved_with = self._prove(self.scenario()), corrections

    def _has_conflict(self) -> bool:
        """A misfit may only show that a likely phase is not the true one. Then it takes a proof."""
        if not self.misfits:
            return False
        is_guessed = any(each.metered and len(each.possible) > 1 for each in self.phases.elements)
        if is_guessed and not self.phases.conflict:
            known = self.scenario()
            known = replace(known, measurements=(*known.measurements, *self.phases.rows()))
            if not self.contradicted_at(known, self.worst_times):
                self.misfits = {}
        return bool(self.misfits)

    def _fitter(self, mends: Sequence[Mend], phases: PhaseProofs | None = None) -> Fitter:
        scenario = corrected(self.scenario(mends), self._standing)
        return Fitter(scenario, (phases or self.phases).elements, self._estimator.networks)

    def _check_all(self) -> None:
        """Fits a few times in full. Each other time borrows the nearest fit, unless that shows a conflict."""
        fitter, times = self._fitter(self.mends), self._times
        size = len(fitter.metered) * (len(fitter.metered) + 2 * len(fitter.scenario.network.legs)) or 1
        fitted = spread(times, int(np.clip(_KEPT_NUMBERS / size, _FEWEST_TIMES, _MOST_KEPT)))
        others = spread(times, int(np.clip(_CHECKED_NUMBERS / size, _FEWEST_TIMES, _MOST_CHECKED)))
        others += spread(
            [*self.misfits, *(self.phases.conflict.times if self.phases.conflict else ())], _MOST_KEPT
        )
        self.fits = list(self._fits(fitter, fitted, "fitting the readings"))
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
    ) -> Iterable[LinearFit]:
        with self._budget.counting(stage, len(times)) as advance:
            for time in times:
                if self._budget.spent():
                    return
                if fit := fitter.fit(time, with_faults):
                    yield fit
                advance(1)

    def _misfits(self, fitter: Fitter, times: Sequence[str]) -> dict[str, float]:
        fits = self._fits(fitter, times, "trying a correction")
        return {fit.time: fit.own.total for fit in fits if fit.own.total}

    def _next_mend(self) -> Mend | None:
        worst, fitter = self.worst_times, self._fitter(self.mends)
        agreeing = [time for time in self._times if time in self.checked and time not in self.misfits]
        times = [*spread(worst, _CONFLICTING_TIMES), *spread(agreeing, _AGREEING_TIMES)]
        fits = list(self._fits(fitter, times, "looking for a fault", with_faults=True))
        if not any(fit.own.total for fit in fits):
            return None
        candidates = hypotheses(fitter, fits[0])
        if len(worst) < _FEWEST_FOR_A_CONSTANT <= len(agreeing):  # a constant fault would show more often
            candidates = [each for each in candidates if not each.fault.is_constant]
        for _ in range(_MOST_ATTEMPTS):
            found = self._stale_meter(fits, candidates) or explain(fits, candidates, self._budget)
            is_simple = found and found.hypothesis.fault.is_constant and not found.misfit
            if not is_simple and (rephasing := self._rephasing(times, found)):
                return rephasing
            if not found or self._budget.spent():
                break
            if mend := self._confirmed(Mend(correction_for(found, fits, fitter), found, tuple(worst))):
                return mend
            candidates = [
                each
                for each in candidates
                if (each.fault, each.subject) != (found.hypothesis.fault, found.hypothesis.subject)
            ]
        return None

    def _stale_meter(self, fits: list[LinearFit], candidates: list[Hypothesis]) -> Explanation | None:
        """A meter that is frozen at some times is the first suspect at the others."""
        stale = [
            each
            for each in candidates
            if each.fault is Fault.METER and self._stale.issuperset(each.addresses)
        ]
        found = explain(fits, stale, self._budget) if stale else None
        return found if found and not found.misfit else None

    def _confirmed(self, mend: Mend) -> Mend | None:
        """The mend with the times that it helps in new fits, or None if it helps none."""
        tried = spread(mend.times, _MOST_KEPT)
        left = self._misfits(self._fitter([*self.mends, mend]), tried)
        unhelped = {time for time in left if left[time] > _HELPED * self.misfits[time]}
        if len(unhelped) == len(tried):
            return None
        helped = tuple(time for time in mend.times if time not in unhelped)
        is_rare = len(helped) <= _RARE * len(self._times) and len(self.checked) == len(self._times)
        if is_rare and self._stale.isdisjoint(mend.correction.addresses):
            return Mend(mend.correction.only_at(helped), mend.explanation, helped)
        return replace(mend, times=helped)

    def _rephasing(self, times: list[str], rival: Explanation | None) -> Mend | None:
        """Doubts the phases that the user took as recorded, if other phases explain the conflict."""
        scenario = self.scenario()
        settled = {each.element for each in phasing_of(scenario).possible}
        others = {name: each for name, each in attachments(scenario.network).items() if name not in settled}
        if not (others and self._may_doubt_phases):
            return None
        self._may_doubt_phases = False
        proofs = self._prove(replace(scenario, phases=(*scenario.phases, *others)))
        moved = [
            each.element
            for each in proofs.elements
            if each.element in others and each.likely != each.recorded
        ]
        if not moved:
            return None
        addresses = [Address(name, None, phase, CONNECTED) for name in moved for phase in others[name].phases]
        mend = Mend(Restatement(tuple(addresses), ((0, 1),) * len(addresses)), None, tuple(self.worst_times))
        left = sum(self._misfits(self._fitter([*self.mends, mend], proofs), times).values())
        before = sum(self.misfits.get(time, 0) for time in times)
        return mend if left <= 0.03 * before + min(before / 2, rival.misfit if rival else before) else None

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

    def _proof_of(self, mend: Mend) -> str | None:
        """It counts only at a time that has no conflict once the correction is made."""
        others = self.scenario(each for each in self.mends if each is not mend)
        return self.contradicted_at(others, [time for time in mend.times if time not in self.misfits])


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many items, evenly spaced from the first to the last."""
    positions = np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))
    return [items[position] for position in positions]


def _worst_first(misfits: dict[str, float]) -> list[str]:
    return sorted(misfits, key=lambda time: -misfits[time])
