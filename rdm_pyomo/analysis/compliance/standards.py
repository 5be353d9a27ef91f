"""The voltage limits of EN 50160 and ANSI C84.1, and what a series cannot show of them."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rdm_pyomo.errors import InputError

Band = tuple[float, float]

_MINUTE, _WEEK = 60, 7 * 86_400  # seconds
_TEN_MINUTES = 10 * _MINUTE
_SAME_SYSTEM = 1.08  # 220 V and 240 V networks are 230 V ones to EN 50160


class Limits(NamedTuple):
    """In pu of a customer's nominal voltage in the network's file."""

    usual: Band  # it may be left for a short while
    outer: Band | None = None  # it should never be left
    allowed_percent: float | None = None  # of a week, outside the usual band


def _en_50160(nominal_volts: float) -> Limits:
    """Low voltage is judged against 230 V, whatever the file's base. Medium voltage keeps its base."""
    if nominal_volts > 1000:
        return Limits((0.9, 1.1), (0.85, 1.15), 1.0)
    ratios = (volts / nominal_volts for volts in (230, 230 * math.sqrt(3)))
    ratio = next((each for each in ratios if 1 / _SAME_SYSTEM < each < _SAME_SYSTEM), 1.0)
    lowest, low, high = (round(ratio * share, 9) for share in (0.85, 0.9, 1.1))
    return Limits((low, high), (lowest, high), 5.0)


def _ansi_c84_1(nominal_volts: float) -> Limits:
    """Ranges A and B of the service voltage, which the standard states on a base of 120 V."""
    range_a, range_b = ((117, 126), (114, 127)) if nominal_volts > 600.5 else ((114, 126), (110, 127))
    usual, outer = ((round(low / 120, 9), round(high / 120, 9)) for low, high in (range_a, range_b))
    return Limits(usual, outer)


@dataclass(frozen=True)
class Standard:
    name: str
    limits: Callable[[float], Limits]  # for a customer's nominal voltage, in volts
    rule: str
    beyond_voltage_level: str  # what it covers that no bound on a steady voltage can show
    is_weekly: bool = False  # whether it judges the 10-minute means of each week

    def cannot_show(self, step: float, span: float, of_means: bool) -> Iterator[str]:
        """Sentences, for a series that covers `span` seconds at a `step` of so many."""
        judged = "10-minute means" if self.is_weekly else "sustained voltages"
        start, minutes = f"{self.name} judges {judged}, but these readings are", f"{step / _MINUTE:g}"
        if not of_means:
            yield (
                f"{start} of instants. The bounds say nothing of the voltage between two times, so the "
                "hours are an estimate and not a proof of compliance."
            )
        elif step > _TEN_MINUTES:
            yield (
                f"{start} {minutes}-minute means. A mean that is outside shows that the limit was passed, "
                "though not for how long. A mean that is within can hide 10 minutes outside. So these data "
                "cannot show compliance."
            )
        elif 0 < step < _TEN_MINUTES:
            yield (
                f"{start} {minutes}-minute means. A time that is outside need not put the mean of its "
                "10 minutes outside, so the hours outside may be too many."
            )
        if self.is_weekly and span < _WEEK:
            yield (
                "The standard's percentage is of a whole week, and the series covers only "
                f"{span / 3600:,.4g} hours. The percentages here are of those hours alone."
            )
        yield f"Only the voltage's level is judged. Nothing is shown of {self.beyond_voltage_level}."


_STANDARDS = {
    "en50160": Standard(
        "EN 50160",
        _en_50160,
        "At low voltage, 95% of each week's 10-minute means must be within 230 V ±10%, and all of them "
        "within +10% and −15%. At medium voltage, 99% must be within ±10%, and all within ±15%.",
        "dips, swells, interruptions, flicker, harmonics, unbalance or frequency",
        is_weekly=True,
    ),
    "ansi-c84.1": Standard(
        "ANSI C84.1",
        _ansi_c84_1,
        "On a base of 120 V, the service voltage should be within Range A, 114 to 126 V, and seldom go as "
        "far as the ends of Range B, 110 to 127 V. Above 600 V the lower limits are 117 and 114 V.",
        "momentary excursions, unbalance, or the voltage at the customer's own equipment",
    ),
}


def standard_named(name: str | None) -> Standard | None:
    """Letter case, spaces and punctuation do not count. Raises InputError for an unknown name."""
    if name is None:
        return None
    for known, standard in _STANDARDS.items():
        if re.sub(r"[\W_]", "", str(name).lower()) == re.sub(r"\W", "", known):
            return standard
    raise InputError(f"standard: '{name}' is not known; use {' or '.join(_STANDARDS)}")
