"""Finds the readings of a frozen meter: one that repeats its last value when it has no new one.

A working meter repeats a value too, if the quantity moves less than the meter can resolve. The chance of
that at one reading is about the resolution divided by the usual movement. A stretch of equal readings is
frozen if it lasts for hours and the chance of so many repeats is negligible. A coarse meter or a round set
point has a chance near 1, so it is never frozen. A frozen value may also be round by chance, so the
resolution is judged from the meter's other readings too.

This is a judgement and not a proof, but it only leaves readings out, which cannot make a bound wrong.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from rdm_pyomo.formats.series.channels import Channel, Samples
from rdm_pyomo.formats.times import HOUR

#: The share of its value by which even a steady quantity moves between readings. Taps, switch states and
#: angles, one of which is the reference, may stay exactly as they are.
_MOVEMENT = dict.fromkeys(("v", "e", "f"), 0.001) | dict.fromkeys(("p", "q", "i", "i_re", "i_im"), 0.01)
_SHORTEST_TIME, _FEWEST_READINGS = 2 * HOUR, 6
_NEGLIGIBLE = 1e-9
_UNLIKELY = 0.01
_SAMPLED = 20  # readings, as evidence of the resolution
_ROUND_POWER = 0.01  # a power whose last digit is this share of it may be a limit or a set point


def voltage_resolutions(channels: Iterable[Channel]) -> dict[str, float]:
    """For each element, the finest last digit of its voltmeter on any phase, as a share of the value."""
    finest: dict[str, float] = defaultdict(lambda: 1.0)
    for channel in channels:
        if channel.address.quantity == "v":
            element = channel.address.element
            printed = (channel.first_printed, *channel.repeated_values.values())
            finest[element] = min(finest[element], *map(_last_digit, printed))
    return finest


def frozen_readings(channel: Channel, samples: Samples, of_voltmeters: dict[str, float]) -> np.ndarray:
    """Whether each of a channel's readings is frozen. They are as they were read, with no tolerance added.

    Once a meter has frozen, its shorter repeats are not trusted either, unless chance could explain them.
    `of_voltmeters` is the result of `voltage_resolutions`.
    """
    is_frozen = np.zeros(len(samples), bool)
    if len(samples) < _FEWEST_READINGS or not _can_freeze(channel):
        return is_frozen
    is_repeat = (samples.lower[1:] == samples.lower[:-1]) & (samples.upper[1:] == samples.upper[:-1])
    if np.count_nonzero(is_repeat) < _FEWEST_READINGS - 1:
        return is_frozen
    edges = np.flatnonzero(np.diff(np.r_[False, is_repeat, False]))
    firsts, lasts = edges[::2], edges[1::2]  # of each stretch of equal readings
    repeats = lasts - firsts
    is_long = (repeats + 1 >= _FEWEST_READINGS) & (
        samples.time[lasts] - samples.time[firsts] >= _SHORTEST_TIME
    )
    if not is_long.any():
        return is_frozen

    chance = _chance_of_repeat(channel, samples, firsts, of_voltmeters)
    is_stuck = is_long & (repeats * np.log(chance) < np.log(_NEGLIGIBLE))
    if is_stuck.any():
        for k in np.flatnonzero(is_stuck | (chance < _UNLIKELY)):
            # The first reading of a long stretch may be stale already, so it is left out too.
            is_frozen[firsts[k] + (not is_stuck[k]) : lasts[k] + 1] = True
    return is_frozen


def _can_freeze(channel: Channel) -> bool:
    """A source's EMF cannot be measured, so its readings are settings, as are those named as set points."""
    address = channel.address
    is_emf = address.element.startswith("vsource.") and address.quantity == "v"
    return address.quantity in _MOVEMENT and not (is_emf or channel.is_set_point or channel.pattern)


def _chance_of_repeat(
    channel: Channel, samples: Samples, positions: np.ndarray, of_voltmeters: dict[str, float]
) -> np.ndarray:
    """For the readings at these positions: how likely a working meter is to give the same one again."""
    middles = samples.middles
    values, first, again = np.unique(middles[positions], return_index=True, return_inverse=True)
    printed = channel.as_printed(samples[positions[first]])
    shares = np.array([_last_digit(each) for each in printed])
    others = channel.as_printed(samples[:: 1 + len(samples) // _SAMPLED])
    finest = min((_last_digit(each) * abs(each) for each in others if each), default=np.inf)
    finer = np.divide(finest, np.abs(printed), out=shares.copy(), where=printed != 0)
    if channel.address.quantity == "v":
        shares = np.minimum(shares, np.minimum(finer, of_voltmeters[channel.address.element]))
    else:
        shares = np.where(shares < _ROUND_POWER, np.minimum(shares, finer), shares)
    resolution = shares * np.abs(values)
    movement = _MOVEMENT[channel.address.quantity] * np.abs(values)

    resolution = np.maximum(resolution, _meter_step(middles))
    return np.divide(resolution, movement, out=np.ones(len(values)), where=resolution < movement)[again]


def _meter_step(values: np.ndarray) -> float:
    """The step in which a meter's readings move, or 0 if they show none.

    A meter may print six decimals and still be coarse. Then its readings return to the same few levels, or
    the levels are whole steps apart.
    """
    levels = np.unique(values)
    if len(levels) < 2:
        return 0.0
    steps = np.diff(levels)
    ratios = steps / steps.min()
    has_returns = np.count_nonzero(np.diff(values)) >= len(levels)
    is_regular = len(steps) > 2 and (np.abs(ratios - np.round(ratios)) < 0.05).all()
    return float(steps.min()) if has_returns or is_regular else 0.0


def _last_digit(value: float) -> float:
    """The coarsest round step that the value is a multiple of, as a share of it: 1/2413 for 241.3.

    It is 1 for zero. Digits beyond single precision are the noise of a number format, as in 240.100006.
    """
    digits = int(np.format_float_scientific(np.float32(abs(value))).partition("e")[0].replace(".", ""))
    if not digits:
        return 1.0
    return (25 if digits % 25 == 0 else 5 if digits % 5 == 0 else 1) / digits
