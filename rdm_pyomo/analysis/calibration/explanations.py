"""Finds the single fault that best explains a conflict among the readings. Nothing here is a proof."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import MAGNITUDES, rescaled, tolerance_share
from rdm_pyomo.analysis.calibration.linear_fit import FREE, LinearFit
from rdm_pyomo.analysis.calibration.suspects import FaultKind, Hypothesis, best_factor, ranked, reordered
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.lp.budget import Budget

#: A reversed meter, and units that are mistaken by a prefix. These are tried before any other factor.
ROUND_FACTORS = (-1.0, 1e3, 1e-3, -1e3, -1e-3, 1e6, 1e-6)
_SIZES = np.geomspace(1e-4, 1e4, 7369)  # a quarter of a percent apart
_METER_FACTORS = np.unique([*-_SIZES, *_SIZES, *ROUND_FACTORS])
_TAP_FACTORS, _IMPEDANCE_FACTORS = np.linspace(0.8, 1.25, 901), np.geomspace(0.02, 50, 783)
_TRIED_SUBJECTS, _TRIED_FOR_EACH = 3, 2  # of each kind of fault
_MOST_TRIALS = 6  # of one hypothesis's factor
_AS_GOOD = 0.03  # of the misfit; two explanations that differ by less are equally good
_WORTH_TAKING = 0.15  # of the misfit, which a constant fault must remove if it is one of several
_MOST_TOGETHER = 5
_AS_LIKELY = 1.5  # in the sum of squares

Ends = tuple[Floats, Floats]


@dataclass(frozen=True)
class FittedFault:
    hypothesis: Hypothesis
    misfits: list[float]  # what is left at each time
    ends: list[Ends]  # of each time's rows under the hypothesis
    values: Floats  # at each time and address: the value in the fitted state
    gain: float  # in the sum of squares
    factors: tuple[float, float] = (1.0, 1.0)  # the range of a constant factor that fits
    rivals: tuple["FittedFault", ...] = ()  # others that are as good, and as simple
    places: tuple[Hypothesis, ...] = ()  # of unexplained power: all that are about as likely

    @property
    def misfit(self) -> float:
        return sum(self.misfits)


def explain(
    fits: Sequence[LinearFit], candidates: Sequence[Hypothesis], budget: Budget
) -> FittedFault | None:
    """The best of the candidates, or None if none of them helps.

    A gross fault drags the fits away from the true state. So if the best explanation leads far from them,
    they are linearised there, and the candidates are tried again.
    """
    if not (found := _Inquiry(fits, candidates, budget).best()):
        return None
    nearer = [fit.linearised_for(*ends) for fit, ends in zip(fits, found.ends, strict=True)]
    if budget.spent() or all(new is old for new, old in zip(nearer, fits, strict=True)):
        return found
    return _Inquiry(nearer, candidates, budget).best() or found


class _Inquiry:
    """Tries hypotheses on the fits of a few times, most of which have a conflict."""

    def __init__(self, fits: Sequence[LinearFit], candidates: Sequence[Hypothesis], budget: Budget) -> None:
        self._fits, self._candidates, self._budget = fits, candidates, budget
        self._misfit = sum(fit.own.total for fit in fits)

    def best(self) -> FittedFault | None:
        """A constant fault if such faults explain everything, and otherwise whichever explains the most."""
        constant = self._tried(constant=True)
        irregular = self._tried(constant=False)
        if not constant and not irregular:
            return None
        least = min(each.misfit for each in (*constant, *irregular))
        if least > (1 - _AS_GOOD) * self._misfit:
            return None
        if constant and (self._as_good(constant, least) or self._opens_a_run(constant)):
            tied = self._as_good(constant, min(each.misfit for each in constant))
            chosen = _likeliest(tied)
            if chosen.hypothesis.fault is not FaultKind.ORDER:
                chosen = self._with_factor(chosen.hypothesis, chosen.gain, to_the_ends=True) or chosen
        else:
            tied = self._as_good(irregular, least)
            chosen = _likeliest(tied)
        rivals = tuple(each for each in tied if each.hypothesis.subject != chosen.hypothesis.subject)
        return replace(chosen, rivals=rivals, places=self._places(chosen))

    def _as_good(self, explanations: list[FittedFault], least: float) -> list[FittedFault]:
        """An explanation that leaves no misfit is better than any that leaves some."""
        margin = _AS_GOOD * self._misfit
        found = [each for each in explanations if each.misfit <= least + margin]
        return [each for each in found if not each.misfit] or found

    def _opens_a_run(self, constant: list[FittedFault]) -> bool:
        """Whether a few constant faults explain everything. One irregular fault could hide them all."""
        inquiry = self
        for _ in range(_MOST_TOGETHER):
            least = min((each.misfit for each in constant), default=np.inf)
            if least <= _AS_GOOD * self._misfit:
                return True
            if least > (1 - _WORTH_TAKING) * inquiry._misfit:
                break
            chosen = _likeliest(inquiry._as_good(constant, least))
            fits = [fit.given(*ends) for fit, ends in zip(inquiry._fits, chosen.ends, strict=True)]
            others = [each for each in inquiry._candidates if each.addresses != chosen.hypothesis.addresses]
            inquiry = _Inquiry(fits, others, self._budget)
            constant = inquiry._tried(constant=True)
        return False

    def _tried(self, constant: bool) -> list[FittedFault]:
        found = []
        for fault in (fault for fault in FaultKind if fault.is_constant == constant):
            gains = ranked((each for each in self._candidates if each.fault is fault), self._fits)
            for hypothesis in _shortlist(gains):
                if not self._budget.spent() and (explanation := self._try(hypothesis, gains[hypothesis])):
                    found.append(explanation)
        return found

    def _try(self, hypothesis: Hypothesis, gain: float) -> FittedFault | None:
        if hypothesis.fault is FaultKind.ORDER:
            return self._under(hypothesis, gain, [reordered(hypothesis, fit) for fit in self._fits])[0]
        if hypothesis.fault.is_constant:
            return self._with_factor(hypothesis, gain)
        addresses = hypothesis.addresses
        ends = [fit.freed([*fit.rows_of(addresses), *fit.derived_from(addresses)]) for fit in self._fits]
        explanation = self._under(hypothesis, gain, ends)[0]
        if hypothesis.fault is not FaultKind.UNEXPLAINED:
            return explanation
        # A hidden load only draws, and a hidden generator only produces.
        is_active = [address.quantity == "p" for address in addresses]
        is_load = explanation.values[:, is_active].sum() >= 0
        for fit, (lower, upper) in zip(self._fits, ends, strict=True):
            (lower if is_load else upper)[fit.rows_of(compress(addresses, is_active))] = 0
        return self._under(hypothesis, gain, ends)[0]

    def _under(
        self, hypothesis: Hypothesis, gain: float, ends: list[Ends]
    ) -> tuple[FittedFault, list[Floats]]:
        """The explanation with these ends for the rows, and the weights of each time's misfit."""
        misfits = [fit.misfit(*own) for fit, own in zip(self._fits, ends, strict=True)]
        values = []
        for fit, misfit in zip(self._fits, misfits, strict=True):
            state = fit.state_values(misfit)
            values.append(
                [
                    np.mean(state[fit.rows_of([each])] if fit.rows_of([each]) else 0)
                    for each in hypothesis.addresses
                ]
            )
        explanation = FittedFault(hypothesis, [each.total for each in misfits], ends, np.array(values), gain)
        return explanation, [each.weights for each in misfits]

    def _with_factor(
        self, hypothesis: Hypothesis, gain: float, to_the_ends: bool = False
    ) -> FittedFault | None:
        """Kelley's cutting planes: each factor that is tried bounds the misfit of all others from below."""
        scaling = _Scaling(hypothesis, self._fits)
        likeliest, tolerance = best_factor(hypothesis.addresses, self._fits)[0], 1e-3 * self._misfit
        best, factor = None, 1.0
        for _ in range(_MOST_TRIALS):
            bounds = scaling.least_misfits()
            if bounds.min() > (1 - _WORTH_TAKING) * self._misfit:
                return None
            if best and best.misfit <= bounds.min() + tolerance:
                break
            open_ = scaling.factors[bounds <= bounds.min() + tolerance]
            is_round = [
                each
                for each in ROUND_FACTORS
                if hypothesis.fault is FaultKind.SCALE and _is_near(each, open_)
            ]
            trial = next((each for each in is_round if each not in scaling.tried), None)
            trial = trial or float(open_[np.abs(open_ - likeliest).argmin()])
            explanation, weights = self._under(hypothesis, gain, scaling.ends(trial))
            scaling.learn(trial, weights)
            if trial in ROUND_FACTORS and explanation.misfit <= bounds.min() + _AS_GOOD * self._misfit:
                return replace(explanation, factors=(trial, trial))
            if not best or explanation.misfit < best.misfit:
                best, factor = explanation, trial
        assert best
        for remaining in reversed(range(_MOST_TRIALS if to_the_ends else 1)):
            open_ = scaling.factors[scaling.least_misfits() <= best.misfit + tolerance]
            open_ = np.append(open_[open_ * factor > 0], factor)
            for end in {open_.min(), open_.max()} - scaling.tried if remaining else ():
                scaling.learn(end, self._under(hypothesis, gain, scaling.ends(end))[1])
        # The factors between two that were tried are not ruled out, so each end moves out to the next.
        ends = np.searchsorted(scaling.factors, [open_.min(), open_.max()]) + np.array([-1, 1])
        least, most = scaling.factors.take(ends, mode="clip").tolist()
        return replace(best, factors=(least, most))

    def _places(self, chosen: FittedFault) -> tuple[Hypothesis, ...]:
        if chosen.hypothesis.fault is not FaultKind.UNEXPLAINED:
            return ()
        phases = {address.phase for address in chosen.hypothesis.addresses}
        alike = (
            each
            for each in self._candidates
            if each.fault is FaultKind.UNEXPLAINED and {address.phase for address in each.addresses} == phases
        )
        return tuple(
            each for each, gain in ranked(alike, self._fits).items() if gain >= chosen.gain - _AS_LIKELY
        )


class _Scaling:
    """The rows of one hypothesis under every factor, and what is known of the misfit with each."""

    def __init__(self, hypothesis: Hypothesis, fits: Sequence[LinearFit]) -> None:
        self._fits, self._addresses = fits, hypothesis.addresses
        self._is_meter = hypothesis.fault is FaultKind.SCALE
        self.factors = _METER_FACTORS
        if not self._is_meter:
            self.factors = _TAP_FACTORS if self._addresses[0].quantity == "tap" else _IMPEDANCE_FACTORS
        elif all(address.quantity in MAGNITUDES for address in self._addresses):
            self.factors = _METER_FACTORS[_METER_FACTORS > 0]
        self._shares = {address: share_in(fits, address) for address in self._addresses if self._is_meter}
        self._bounds = np.zeros((len(fits), len(self.factors)))
        self.tried: set[float] = set()
        self.learn(1.0, [fit.own.weights for fit in fits])

    def least_misfits(self) -> Floats:
        found: Floats = self._bounds.sum(axis=0)
        return found

    def learn(self, factor: float, weights: list[Floats]) -> None:
        """Takes in the weights that each time's misfit had with this factor."""
        self.tried.add(factor)
        for fit, own, bounds in zip(self._fits, weights, self._bounds, strict=True):
            if own.any():
                rows = np.array([row for row in fit.rows_of(self._addresses) if own[row]], np.intp)
                np.maximum(
                    bounds, fit.least_misfit(own, rows, *self._scaled(fit, rows, self.factors)), out=bounds
                )

    def ends(self, factor: float) -> list[Ends]:
        found = []
        for fit in self._fits:
            lower, upper = fit.freed(fit.derived_from(self._addresses))
            rows = np.array(fit.rows_of(self._addresses), np.intp)
            lower[rows], upper[rows] = (each[0] for each in self._scaled(fit, rows, np.array([factor])))
            found.append((lower, upper))
        return found

    def _scaled(self, fit: LinearFit, rows: np.ndarray, factors: Floats) -> Ends:
        """A line of ends for each factor."""
        lower, upper = np.outer(factors, fit.lower[rows]), np.outer(factors, fit.upper[rows])
        for column, row in enumerate(rows.tolist() if self._is_meter else ()):
            address = fit.addresses[row]
            own = np.abs(factors) if address.quantity in MAGNITUDES else factors
            lower[:, column], upper[:, column] = rescaled(
                fit.lower[row], fit.upper[row], self._shares[address], own
            )
        return lower, upper


def share_in(fits: Sequence[LinearFit], address: Address) -> float:
    """The percentage part of the tolerance of the readings at an address."""
    pairs = [(fit, row) for fit in fits for row in fit.rows_of([address])]
    ends = [
        (fit.lower[row], fit.upper[row])
        for fit, row in pairs
        if fit.upper[row] - fit.lower[row] < FREE * fit.steps[row]
    ]
    return tolerance_share(*np.array(ends).T) if ends else 0.0


def _is_near(factor: float, factors: Floats) -> bool:
    """A gross fault spoils the linearisation, so the best factor may be some way off the true one."""
    return bool((np.abs(factors / factor - 1) < 0.1).any())


def _shortlist(gains: dict[Hypothesis, float]) -> Iterator[Hypothesis]:
    """The best few hypotheses about each of the best few subjects."""
    taken: dict[str, int] = {}
    for hypothesis, gain in gains.items():
        subject = hypothesis.subject
        if gain > 0 and (
            taken[subject] < _TRIED_FOR_EACH if subject in taken else len(taken) < _TRIED_SUBJECTS
        ):
            taken[subject] = taken.get(subject, 0) + 1
            yield hypothesis


def _likeliest(explanations: list[FittedFault]) -> FittedFault:
    """By least squares. Between near equals, a fault of the records comes before a meter's."""
    most = max(each.gain for each in explanations)
    order = [
        FaultKind.PARAMETER,
        FaultKind.REGULATOR,
        FaultKind.UNEXPLAINED,
        FaultKind.ORDER,
        FaultKind.SCALE,
        FaultKind.METER,
    ]
    return min(
        (each for each in explanations if each.gain >= most - _AS_LIKELY),
        key=lambda each: (order.index(each.hypothesis.fault), -each.gain),
    )
