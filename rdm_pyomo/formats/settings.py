"""The settings that stand in for rows, as a flag, a keyword or a .dat file gives them."""

import math
import re

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.readings import parse_percent

ANY_TAP = "any"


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
