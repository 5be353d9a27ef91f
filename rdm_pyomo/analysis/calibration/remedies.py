"""The correction that goes with an explanation. Where the explanation is unsure, the correction is wide."""

from collections.abc import Sequence

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import (
    Correction,
    Omission,
    Relabelling,
    Rescaling,
    Restatement,
)
from rdm_pyomo.analysis.calibration.explanations import Explanation, share_in
from rdm_pyomo.analysis.calibration.fitter import Fitter, power_addresses, unexplained_legs
from rdm_pyomo.analysis.calibration.linear_fit import LinearFit
from rdm_pyomo.analysis.calibration.suspects import Fault
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.doubts import regulated_windings, tap_range
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name

_TAP_MARGIN = 0.025  # one step of an off-load tap changer
_IMPEDANCE_MARGIN = 1.5  # as a ratio
_POWER_MARGIN = 2.0  # as a ratio to the most that the times tried called for
_MOST_PLACES = 8


def correction_for(explanation: Explanation, fits: Sequence[LinearFit], fitter: Fitter) -> Correction:
    hypothesis = explanation.hypothesis
    addresses = hypothesis.addresses
    match hypothesis.fault:
        case Fault.SCALE:
            return Rescaling(
                addresses, *explanation.factors, tuple(share_in(fits, each) for each in addresses)
            )
        case Fault.ORDER:
            return Relabelling(addresses, hypothesis.targets)
        case Fault.PARAMETER:
            return _wider_parameters(explanation, fits[0], fitter)
        case Fault.REGULATOR:
            windings = regulated_windings(fitter.scenario.network)
            return Restatement(addresses, tuple(tap_range(windings[tap], np.inf) for tap in addresses))
        case Fault.UNEXPLAINED:
            return _hidden_legs(explanation, fitter)
    if is_power_of_legs(addresses[0]):
        rows = [(fit, row) for fit in fits for row in fit.rows_of(addresses)]
        usual = np.median([max(-fit.lower[row], fit.upper[row]) for fit, row in rows])
        return Omission(
            addresses, reach=_rounded(_POWER_MARGIN * max(usual, np.abs(explanation.values).max()))
        )
    return Omission(addresses)


def is_power_of_legs(address: Address) -> bool:
    """Whether the reading is of what loads draw or generators produce, rather than of a flow."""
    is_source = address.element.startswith("vsource.")
    return address.quantity in POWER_QUANTITIES and address.terminal is None and not is_source


def _wider_parameters(explanation: Explanation, fit: LinearFit, fitter: Fitter) -> Restatement:
    """Lines in series can seldom be told apart, so every parameter that explains as much is widened."""
    sections = {
        element_name(chain.joined): [element_name(section.line) for section in chain.sections]
        for chain in fitter.reduction.chains
    }
    ranges: dict[Address, tuple[float, float]] = {}
    for each in (explanation, *explanation.rivals):
        least, most = min(each.factors[0], 1), max(each.factors[1], 1)
        for address in each.hypothesis.addresses if each.hypothesis.fault is Fault.PARAMETER else ():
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


def _hidden_legs(explanation: Explanation, fitter: Fitter) -> Restatement:
    """A leg at each of the likeliest places, any of which may draw or produce all of the power."""
    is_active = [address.quantity == "p" for address in explanation.hypothesis.addresses]
    active = explanation.values[:, is_active]
    reach = _rounded(_POWER_MARGIN * np.abs(explanation.values).max())
    of_p = (0.0, reach) if active.sum() >= 0 else (-reach, 0.0)
    places = dict.fromkeys([explanation.hypothesis, *explanation.places[: _MOST_PLACES - 1]])
    addresses = tuple(address for place in places for address in place.addresses)
    legs = (leg for leg in unexplained_legs(fitter.scenario.network) if power_addresses(leg)[0] in addresses)
    ranges = tuple(of_p if address.quantity == "p" else (-reach, reach) for address in addresses)
    return Restatement(addresses, ranges, tuple(legs))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
