"""The settings that stand in for rows, as a flag, a keyword or a .dat file gives them."""

import math
import re

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.amounts import parse_number

ANY_TAP = "any"


def parse_percent(text: str) -> float:
    """`10%` as 0.1. A bare number could be a fraction or a percentage, so only 0 may go without the sign."""
    number = text.strip().removeprefix("±").removesuffix("%").strip()
    if re.fullmatch(r"\d+,\d\d?", number):
        number = number.replace(",", ".")
    size = parse_number(number, "the percentage")
    if size < 0:
        raise InputError(f"the percentage '{text}' is negative")
    if size and not text.strip().endswith("%"):
        raise InputError(f"'{text}' is ambiguous without a percent sign; write it like 10%")
    return float(size / 100)


def parse_spread(given: str | float, name: str) -> float:
    """`10%` or 0.1, as 0.1."""
    try:
        spread = parse_percent(given) if isinstance(given, str) else float(given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if not 0 <= spread < math.inf:
        raise InputError(f"{name}: {given} is not a spread; give one like 10%")
    if spread > 1 and not isinstance(given, str):
        raise InputError(f"{name}: {given} is ambiguous; write '{given}%' or '{100 * spread:g}%'")
    return spread


def parse_line_spread(given: str | float, name: str) -> float:
    spread = parse_spread(given, name)
    if spread >= 1:
        raise InputError(
            f"{name}: {100 * spread:g}% lets an impedance reach zero; give less than 100%, "
            "or rows such as line.NAME,,,r_factor,0.5,3"
        )
    return spread


def parse_tap_steps(given: str | float, name: str) -> float:
    """A whole number of steps; infinity for `any`."""
    text = str(given).strip().lower()
    if text == ANY_TAP:
        return math.inf
    if not re.fullmatch(r"±?[0-9]{1,9}(\.0*)?", text):
        raise InputError(f"{name}: '{text[:40]}' is not a whole number of steps, such as 2, nor '{ANY_TAP}'")
    return float(text.removeprefix("±"))
