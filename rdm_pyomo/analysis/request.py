"""How to estimate a snapshot. Checking a request needs no solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.names import method_named
from rdm_pyomo.grid.selection import Selection


@dataclass(frozen=True)
class Request:
    method: str = "rdm"
    selection: Selection = Selection()  # noqa: RUF009 (it is frozen)
    time_limit: float | None = None  # seconds
    set_aside: bool = False  # on a contradiction, drop the suspects and estimate anyway
    constrain: Callable[..., Any] | None = None
    tightness: bool = False  # also measure how far the bounds are from the tightest possible

    def __post_init__(self) -> None:
        method_named(self.method)
        if self.time_limit is not None and not self.time_limit >= 0:
            raise InputError(f"the time limit must be a number of seconds, not {self.time_limit}")
