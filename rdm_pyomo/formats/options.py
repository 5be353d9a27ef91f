"""What the user says of how tables and exports are to be read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from typing import Any, TypeVar

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import times
from rdm_pyomo.formats.amounts import Tolerance, parse_tolerance

_T = TypeVar("_T")
Duration = str | timedelta


@dataclass(frozen=True)
class TableOptions:
    """As the flags of the same names. Lengths of time are in microseconds."""

    tags: Any = None
    every: int | None = None
    good: frozenset[str] = frozenset()
    zone: tzinfo | None = None
    dates: str | None = None
    interval: int | None = None
    swing: Tolerance | None = None
    keep_frozen: bool = False
    exact_values: bool = False  # whether a value with no tolerance is exact, as in a table of changes


def table_options(
    tags: Any = None,
    every: Duration | None = None,
    good: str | int | Iterable[str | int] | None = None,
    zone: str | None = None,
    dates: str | None = None,
    interval: Duration | None = None,
    swing: str | None = None,
    keep_frozen: bool = False,
) -> TableOptions:
    listed = (
        [] if good is None else good if isinstance(good, Iterable) and not isinstance(good, str) else [good]
    )
    if dates not in (None, "day-first", "month-first"):
        raise InputError(f"dates: '{dates}' is not an order; use day-first or month-first")
    return TableOptions(
        tags,
        _parsed("every", every, _duration),
        frozenset(code.strip() for each in listed for code in str(each).split(",") if code.strip()),
        _parsed("zone", zone, lambda name: times.named_zone(str(name))),
        dates,
        _parsed("interval", interval, _duration),
        _parsed("swing", swing, _swing),
        bool(keep_frozen),
    )


def _parsed(name: str, given: Any, parse: Callable[[Any], _T]) -> _T | None:
    try:
        return None if given is None else parse(given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _duration(given: Duration) -> int:
    return times.parse_duration(f"{given.total_seconds():f}s" if isinstance(given, timedelta) else str(given))


def _swing(given: str) -> Tolerance:
    if "%" not in str(given):
        raise InputError(
            f"'{given}' is ambiguous without a percent sign; write it like 20%, or 20%+0.5 with kW"
        )
    return parse_tolerance(given, of_true_value=False)
