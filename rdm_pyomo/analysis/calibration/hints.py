"""Faults that need not make the readings conflict, and so show only in their statistics."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import Rescaling, tolerance_share
from rdm_pyomo.analysis.calibration.linear_fit import LeastSquares, LinearFit
from rdm_pyomo.analysis.layout import lay_out
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import Address, Series
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.scenario import Scenario

_FEWEST_TIMES = 8
_SIGNIFICANT = 4.5  # standard deviations of a correlation that is there by chance
_CLEARLY_WORSE = 1.3  # ratio of two sums of squares
_STRONG_CORRELATION = 0.7
_CLEAR_MISMATCH = 16.0  # between two orders' sums of squared mean errors, each in its standard deviation
_NEARLY_ALWAYS = 0.9
_SLIGHT = 0.05  # of the largest reading

#: For each phase that a voltage reading is labelled with, the phase that it is really of.
Order = dict[str, str]


class OrderHint(NamedTuple):
    addresses: tuple[Address, ...]  # all three of the meter's voltages
    order: Order
    reference: str  # the bus whose meter is taken to be labelled rightly
    correlation: float  # of the meter's unbalance in that order with what the reference predicts


def voltmeters(series: Series) -> list[tuple[Address, ...]]:
    """The addresses of each meter that reads three voltages at a bus."""
    read: dict[str, set[str]] = defaultdict(set)
    for element, _, phase, quantity in (channel.address for channel in series.coverage):
        if quantity == "v" and element.startswith("bus."):
            read[element].add(phase)
    return [
        tuple(Address(bus, None, phase, "v") for phase in names)
        for bus, phases in read.items()
        for names in (("a", "b", "c"), ("ab", "bc", "ca"))
        if phases.issuperset(names)
    ]


def order_hints(
    scenario: Scenario, fits: Sequence[LinearFit], doubted: Collection[str]
) -> Iterator[OrderHint]:
    """Compares each meter's unbalance, as it moves, with what the meter nearest the source predicts there.

    Less evidence is asked for at the `doubted` buses than where the user trusts the labels.
    """
    series = scenario.series
    assert series
    distance = lay_out(scenario.network).distance
    live = {channel.address for channel in series.coverage if channel.times}
    meters = sorted(
        (meter for meter in voltmeters(series) if len(live.intersection(meter)) > 1),
        key=lambda meter: (
            meter[0].element in doubted,
            distance.get(meter[0].element[len("bus.") :], np.inf),
        ),
    )
    if len(meters) < 2:
        return
    reference, *others = meters
    read: dict[tuple[Address, ...], list[Floats]] = defaultdict(list)
    for fit in fits:
        rows = {row.address: row for row in series.at(fit.time)}
        if not all(address in rows for address in reference):
            continue
        lower, upper = fit.with_readings(rows[address] for address in reference)
        unknown = fit.rows_of(address for meter in others for address in meter)
        lower[unknown], upper[unknown] = (ends[unknown] for ends in fit.freed(unknown))
        predicted = LeastSquares(fit.given(lower, upper), about_the_fit=False).estimates()[0]
        for meter in (meter for meter in others if all(fit.rows_of([each]) for each in meter)):
            ends = [(rows[each].lower, rows[each].upper) if each in rows else (np.nan,) * 2 for each in meter]
            read[meter].append(np.c_[ends, [predicted[fit.rows_of([each])[0]] for each in meter]])
    for meter, tables in read.items():
        if found := _better_order(np.array(tables), meter[0].element in doubted):
            positions, correlation = found
            order = {
                each.phase: meter[position].phase for each, position in zip(meter, positions, strict=True)
            }
            yield OrderHint(meter, order, reference[0].element, correlation)


def _better_order(table: Floats, is_doubted: bool) -> tuple[tuple[int, ...], float] | None:
    """`table` has, for each time and label, the ends of the reading and the predicted voltage.

    Returns the position that each label should have, and the correlation then; or None if the labels will do.
    """
    is_live = np.isfinite(table[:, :, 0]).sum(axis=0) >= _FEWEST_TIMES
    table = table[np.isfinite(table[:, is_live, 0]).all(axis=1)]
    if is_live.sum() < 2 or len(table) < _FEWEST_TIMES:
        return None
    lower, upper, predicted = table[:, is_live, 0], table[:, is_live, 1], table[:, :, 2]
    readings, deviation = (
        _unbalance((lower + upper) / 2),
        max(np.mean((upper - lower) / (upper + lower)) / 2, 1e-6),
    )
    freedom = (len(table) - 1) * (is_live.sum() - 1)
    moves = readings - readings.mean(axis=0)
    scores = {}
    for order in permutations(range(3)):
        expected = _unbalance(predicted[:, order][:, is_live])
        expected_moves = expected - expected.mean(axis=0)
        squares = ((moves - expected_moves) ** 2).sum() + 1e-18
        mismatch = (((readings - expected).mean(axis=0) / deviation) ** 2).sum()
        size = np.sqrt((moves**2).sum() * (expected_moves**2).sum()) + 1e-18
        scores[order] = (
            freedom * np.log(squares) + mismatch,
            squares,
            mismatch,
            (moves * expected_moves).sum() / size,
        )
    best = min(scores, key=lambda order: scores[order][0])
    (_, squares, mismatch, correlation), (_, own_squares, own_mismatch, _) = scores[best], scores[0, 1, 2]
    moves_alike = correlation * np.sqrt(freedom) > _SIGNIFICANT and own_squares > _CLEARLY_WORSE * squares
    if is_doubted:
        is_clear = moves_alike or own_mismatch - mismatch > _CLEAR_MISMATCH
    else:
        is_clear = moves_alike and correlation > _STRONG_CORRELATION
    return (best, float(correlation)) if is_clear else None


def _unbalance(voltages: Floats) -> Floats:
    """Each voltage over the mean of its time, so that a tap or a change of level drops out."""
    return voltages / voltages.mean(axis=1, keepdims=True)


def sign_hints(scenario: Scenario, fits: Sequence[LinearFit]) -> Iterator[Rescaling]:
    """The reversal of each load that hardly ever draws power, and of each generator that never produces any.

    A reversed current transformer reverses q too. There is no hint if the other meters rule a reversal out.
    """
    series = scenario.series
    assert series
    legs = {element_name(leg): leg for leg in scenario.network.legs if leg.kw > 0 and leg.kind != "storage"}
    channels = {channel.address: number for number, channel in enumerate(series.coverage) if channel.times}
    for address, number in channels.items():
        if address.quantity != "p" or address.element not in legs:
            continue
        lower, upper = _ends(series, number)
        is_negative = np.mean(upper < 0) >= (
            _NEARLY_ALWAYS if legs[address.element].sign > 0 else 1 - _NEARLY_ALWAYS
        )
        if len(lower) < _FEWEST_TIMES or not is_negative or lower.max() > -_SLIGHT * upper.min():
            continue
        pair = [
            each
            for each in (address._replace(quantity=name) for name in POWER_QUANTITIES)
            if each in channels
        ]
        for addresses in (tuple(pair), (address,)):
            shares = tuple(tolerance_share(*_ends(series, channels[each])) for each in addresses)
            reversal = Rescaling(addresses, -1.0, -1.0, shares)
            if all(_allows(fit, series, reversal) for fit in fits):
                yield reversal
                break


def _ends(series: Series, channel: int) -> Floats:
    return np.array([ends for _, *ends in series.readings(channel)]).reshape(-1, 2).T


def _allows(fit: LinearFit, series: Series, reversal: Rescaling) -> bool:
    rows = [row for row in series.at(fit.time) if row.address in reversal.addresses]
    return fit.misfit(*fit.with_readings(reversal.readings(fit.time, rows))).total <= 1.1 * fit.own.total
