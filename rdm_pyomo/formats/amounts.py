"""Works out the interval that a reading's number, tolerance and unit stand for.

Errors raised here give the cause; the caller adds the place.
"""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.measurement import UNITS

Span = tuple[Decimal, Decimal]

_DOWN = Context(prec=40, rounding=ROUND_FLOOR)
_UP = Context(prec=40, rounding=ROUND_CEILING)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_PLUS = re.compile(r"(?<=[\d.%\s])\+")
_PLAIN_SIGNS = str.maketrans("−–－．０１２３４５６７８９", "---.0123456789")
_LARGEST = 1e15  # beyond any reading, and beyond what the LP solver takes as a coefficient
_DEGREES_IN_RADIAN = (Decimal("57.29577951308232087679"), Decimal("57.29577951308232087680"))

# A quantity's own unit -> the units that it may be given in -> their power of ten.
_POWERS_OF_TEN = {
    "pu": {"pu": 0, "mV": -6, "V": -3, "kV": 0},
    "deg": {"deg": 0, "rad": 0},
    "A": {"mA": -3, "A": 0, "kA": 3},
    "kW": {"mW": -6, "W": -3, "kW": 0, "MW": 3},
    "kvar": {"var": -3, "kvar": 0, "Mvar": 3},
}
#: A unit of energy -> the unit of its mean power over an hour.
_ENERGIES = {f"{unit}h": unit for own in ("kW", "kvar") for unit in _POWERS_OF_TEN[own]}
_APPARENT = ("VA", "kVA", "MVA", "VAh", "kVAh", "MVAh")
# These fit no quantity. They are known so that a column in one of them is never read as something else.
_FOREIGN = (*_APPARENT, "GW", "GWh", "kJ", "MJ", "GJ", "Ah", "Hz", "m3", "m³", "therms", "°C")
# Letter case does not count, except that a small m before a capital is milli: mW is not MW.
_MILLI = re.compile(r"m[A-Z]")
_UNIT_NAMES = {
    unit.lower(): unit
    for unit in chain(*_POWERS_OF_TEN.values(), _ENERGIES, _FOREIGN)
    if not _MILLI.match(unit)
} | {
    "p.u.": "pu",
    "°": "deg",
    "degree": "deg",
    "degrees": "deg",
    "volt": "V",
    "volts": "V",
    "amp": "A",
    "amps": "A",
}


def parse_number(text: str, field: str) -> Decimal:
    """The exact value of a finite number written with a decimal point."""
    plain = text if text.isascii() else text.translate(_PLAIN_SIGNS)
    if not _NUMBER.fullmatch(plain):
        raise InputError(f"{field} '{text[:40]}' is not a finite number")
    if abs(float(plain)) >= _LARGEST:
        raise InputError(f"{field} '{text[:40]}' is too large to be a reading")
    return Decimal(plain)


def plain_span(lower: str, upper: str) -> Span:
    low, high = parse_number(lower, "lower"), parse_number(upper, "upper")
    if low > high:
        raise InputError(f"lower {lower} is above upper {upper}")
    return low, high


class Tolerance(NamedTuple):
    """A reading is off by at most a percentage of the true value, plus an absolute part."""

    percent: Decimal = Decimal(0)
    absolute: Decimal = Decimal(0)

    @property
    def factors(self) -> Span:
        """The true value over a reading that is off by the percentage alone."""
        return _factors(self.percent)


@lru_cache(maxsize=256)
def _factors(percent: Decimal) -> Span:
    return _DOWN.divide(100, _UP.add(100, percent)), _UP.divide(100, _DOWN.subtract(100, percent))


@lru_cache(maxsize=256)
def parse_tolerance(text: str, of_true_value: bool = True) -> Tolerance:
    """Parse `1%`, `0.5` or `1%+0.5`. A percentage of the true value must be below 100."""
    sizes: dict[bool, Decimal] = {}
    for part in tolerance_parts(text):
        size = parse_number(part.removesuffix("%").strip() or text, "tolerance")
        if size < 0:
            raise InputError(f"tolerance {text} is negative")
        if part.endswith("%") in sizes:
            raise InputError(
                f"tolerance '{text[:40]}' is not a percentage plus an absolute part, like 1%+0.5"
            )
        sizes[part.endswith("%")] = size
    found = Tolerance(sizes.get(True, Decimal(0)), sizes.get(False, Decimal(0)))
    if of_true_value and found.percent >= 100:
        raise InputError(
            f"tolerance {text} of the true value sets no limit on it; give lower and upper instead"
        )
    return found


def tolerance_parts(text: str) -> list[str]:
    bare = text.removeprefix("±").removeprefix("+/-").strip() or text
    bare = bare[1:-1] if bare[:1] + bare[-1:] == "()" else bare
    return [part.strip() for part in _PLUS.split(bare)]


def tolerance_span(value: str, tolerance: str, multiplier: Decimal = Decimal(1)) -> Span:
    """Every true value that a reading is within its tolerance of.

    An absolute part could be meant before the multiplier or after it, so the larger is taken.
    """
    reading, allowed = parse_number(value, "value"), parse_tolerance(tolerance)
    span = (reading, reading) if multiplier == 1 else scaled((reading, reading), (multiplier, multiplier))
    if allowed.absolute:
        width = _UP.multiply(allowed.absolute, max(multiplier, Decimal(1)))
        span = _DOWN.subtract(span[0], width), _UP.add(span[1], width)
    return scaled(span, allowed.factors) if allowed.percent else span


def scaled(span: Span, factor: Span) -> Span:
    """The product with a positive factor, rounded outward."""
    low, high = span
    return _DOWN.multiply(low, factor[low < 0]), _UP.multiply(high, factor[high >= 0])


def shifted(span: Span, offset: Decimal) -> Span:
    return _DOWN.add(span[0], offset), _UP.add(span[1], offset)


def unit_named(text: str) -> str | None:
    """A unit's usual spelling, if it is one that we know."""
    if _MILLI.match(text):
        return text if text in ("mV", "mA", "mW", "mWh") or text.lower() in ("mvar", "mvarh") else None
    return _UNIT_NAMES.get(text.lower())


def is_energy(unit: str) -> bool:
    return unit_named(unit) in _ENERGIES


def is_apparent(unit: str) -> bool:
    return unit in _APPARENT


def unit_factor(text: str, quantity: str, base_kv: float | None) -> Span | None:
    """The factor from a unit to the quantity's own, or None if it is that. Energy is taken over an hour."""
    own = UNITS[quantity]
    unit = unit_named(text) or text or own
    unit = _ENERGIES.get(unit, unit)
    if unit == own or (not own and unit == "pu"):
        return None
    if not own:
        raise InputError(f"unit '{text[:40]}' does not fit {quantity}; use pu, or leave it blank")
    if unit not in _POWERS_OF_TEN[own]:
        usual = ", ".join(each for each in _POWERS_OF_TEN[own] if not _MILLI.match(each))
        raise InputError(f"unit '{text[:40]}' does not fit {quantity}; use {usual}")
    if unit == "rad":
        return _DEGREES_IN_RADIAN
    power = Decimal(f"1e{_POWERS_OF_TEN[own][unit]}")
    if base_kv is None:
        return power, power
    # The base is kv/√3 in floats: the rounding of kv, of the root and of the quotient make under 4 ulp.
    slack = 4 * math.ulp(base_kv)
    return _DOWN.divide(power, Decimal(base_kv + slack)), _UP.divide(power, Decimal(base_kv - slack))


def outward(span: Span) -> tuple[float, float]:
    """The narrowest interval of floats that holds the span."""
    low, high = float(span[0]), float(span[1])
    if Decimal(low) > span[0]:
        low = math.nextafter(low, -math.inf)
    if Decimal(high) < span[1]:
        high = math.nextafter(high, math.inf)
    if max(-low, high) >= _LARGEST:
        raise InputError("the interval is too large to be a reading")
    return low, high
