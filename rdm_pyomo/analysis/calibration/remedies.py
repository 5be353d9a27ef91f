"""The correction that goes with an explanation. Where the explanation is unsure, the correction is wide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import (
    Correction,
    Either,
    Omission,
    Relabelling,
    Rescaling,
    Restatement,
)
from rdm_pyomo.analysis.calibration.explanations import FittedFault, share_in
from rdm_pyomo.analysis.calibration.fitter import Fitter, power_addresses, unexplained_legs
from rdm_pyomo.analysis.calibration.linear_fit import LinearFit
from rdm_pyomo.analysis.calibration.suspects import FaultKind
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.doubts import regulated_windings, tap_range
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name

_TAP_MARGIN = 0.025  # one step of an off-load tap changer
_IMPEDANCE_MARGIN = 1.5  # as a ratio
_POWER_MARGIN = 2.0  # as a ratio to the most that the times tried called for
_MOST_PLACES = 8


@dataclass(frozen=True)
class Mend:
    """A correction that the readings call for, and the evidence for it."""

    correction: Correction
    explanation: FittedFault | None  # None if it only doubts phases that the user took as recorded
    times: tuple[str, ...]  # at which the readings conflict without it, the worst first
    rivals: tuple[str, ...] = ()  # other subjects, a fault of which would explain the conflict as well
    allowances: tuple[Correction, ...] = ()  # which let those be at fault
    proof: str | None = None  # where the conflict is proved, as `at` a time
    is_tangled: bool = False  # whether other faults of the same times could hide its true cause

    @property
    def is_sure(self) -> bool:
        """Whether the conflict is proved, and nothing else that was tried explains it as well."""
        return bool(self.proof) and not (self.rivals or self.is_tangled)

    @property
    def is_pliant(self) -> bool:
        """Whether it frees several quantities at every time, and so could make up for many other faults."""
        assert self.explanation
        hypothesis = self.explanation.hypothesis
        return not hypothesis.fault.is_constant and len(hypothesis.addresses) > 1

    @property
    def for_proofs(self) -> list[Correction]:
        """A correction that is not sure is only allowed for, so that no proof rests on it."""
        if self.is_sure or not isinstance(self.correction, Rescaling | Relabelling):
            return [self.correction, *self.allowances]
        return [Either.of(self.correction), *self.allowances]


def mend_for(found: FittedFault, fits: Sequence[LinearFit], fitter: Fitter, times: tuple[str, ...]) -> Mend:
    rivals = [each for each in found.rivals if _is_rival(each, found)]
    allowances = (
        _omission(each, fits) if each.hypothesis.fault.is_of_a_meter else _correction_for(each, fits, fitter)
        for each in rivals
        # Unexplained power already allows for an error upstream, and a wider range covers its own rivals.
        if found.hypothesis.fault is not FaultKind.UNEXPLAINED
        and not each.hypothesis.fault is found.hypothesis.fault is FaultKind.PARAMETER
    )
    subjects = tuple(dict.fromkeys(each.hypothesis.subject for each in rivals))
    return Mend(_correction_for(found, fits, fitter), found, times, subjects, tuple(allowances))


def _is_rival(other: FittedFault, chosen: FittedFault) -> bool:
    """Power that no meter explains is still that if it is at the next bus, or if a load's meter misses it."""
    return chosen.hypothesis.fault is not FaultKind.UNEXPLAINED or not _is_power_of_legs(
        other.hypothesis.addresses[0]
    )


def _correction_for(explanation: FittedFault, fits: Sequence[LinearFit], fitter: Fitter) -> Correction:
    hypothesis = explanation.hypothesis
    addresses = hypothesis.addresses
    match hypothesis.fault:
        case FaultKind.SCALE:
            return Rescaling(
                addresses, *explanation.factors, tuple(share_in(fits, each) for each in addresses)
            )
        case FaultKind.ORDER:
            return Relabelling(addresses, hypothesis.targets)
        case FaultKind.PARAMETER:
            return _wider_parameters(explanation, fits[0], fitter)
        case FaultKind.REGULATOR:
            windings = regulated_windings(fitter.scenario.network)
            return Restatement(addresses, tuple(tap_range(windings[tap], np.inf) for tap in addresses))
        case FaultKind.UNEXPLAINED:
            return _hidden_legs(explanation, fitter)
    return _omission(explanation, fits)


def _omission(explanation: FittedFault, fits: Sequence[LinearFit]) -> Omission:
    addresses = explanation.hypothesis.addresses
    if _is_power_of_legs(addresses[0]):
        rows = [(fit, row) for fit in fits for row in fit.rows_of(addresses)]
        usual = np.median([max(-fit.lower[row], fit.upper[row]) for fit, row in rows])
        return Omission(
            addresses, reach=_rounded(_POWER_MARGIN * max(usual, np.abs(explanation.values).max()))
        )
    return Omission(addresses)


def _is_power_of_legs(address: Address) -> bool:
    """Whether the reading is of what loads draw or generators produce, rather than of a flow."""
    is_source = address.element.startswith("vsource.")
    return address.quantity in POWER_QUANTITIES and address.terminal is None and not is_source


def _wider_parameters(explanation: FittedFault, fit: LinearFit, fitter: Fitter) -> Restatement:
    """Lines in series can seldom be told apart, so every parameter that explains as much is widened."""
    sections = {
        element_name(chain.joined): [element_name(section.line) for section in chain.sections]
        for chain in fitter.reduction.chains
    }
    ranges: dict[Address, tuple[float, float]] = {}
    for each in (explanation, *explanation.rivals):
        least, most = min(each.factors[0], 1), max(each.factors[1], 1)
        for address in each.hypothesis.addresses if each.hypothesis.fault is FaultKind.PARAMETER else ():
            row = fit.rows_of([address])[0]
            lower, upper = fit.lower[row] * least, fit.upper[row] * most
            if address.quantity == "tap":
                lower, upper = lower - _TAP_MARGIN, upper + _TAP_MARGIN
            else:
                lower, upper = lower / _IMPEDANCE_MARGIN, upper * _IMPEDANCE_MARGIN
            for element in sections.get(address.element, [address.element]):
                own = address._replace(element=element)
                earlier = ranges.get(own, (lower, upper))
                ranges[own] = _rounded(min(lower, earlier[0])), _rounded(max(upper, earlier[1]))
    return Restatement(tuple(ranges), tuple(ranges.values()))


def _hidden_legs(explanation: FittedFault, fitter: Fitter) -> Restatement:
    """A leg at each of a spread of the likely places. Any of them may draw or produce all of the power."""
    is_active = [address.quantity == "p" for address in explanation.hypothesis.addresses]
    active = explanation.values[:, is_active]
    reach = _rounded(_POWER_MARGIN * np.abs(explanation.values).max())
    of_p = (0.0, reach) if active.sum() >= 0 else (-reach, 0.0)
    places = dict.fromkeys(
        [explanation.hypothesis, *explanation.places[:: len(explanation.places) // _MOST_PLACES + 1]]
    )
    addresses = tuple(address for place in places for address in place.addresses)
    legs = (leg for leg in unexplained_legs(fitter.scenario.network) if power_addresses(leg)[0] in addresses)
    ranges = tuple(of_p if address.quantity == "p" else (-reach, reach) for address in addresses)
    return Restatement(addresses, ranges, tuple(legs))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
