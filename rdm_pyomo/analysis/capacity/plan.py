"""The question that a capacity study answers. Checking it needs no solver."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from rdm_pyomo.errors import InputError

GENERATION, LOAD = KINDS = ("generation", "load")
VOLTAGE, LOADING, ALL = LIMIT_KINDS = ("voltage", "loading", "all")
PHASES = ("total", "a", "b", "c", "ab", "bc", "ca")
_LEAST_POWER_FACTOR = 0.1


@dataclass(frozen=True)
class CapacityPlan:
    """What to connect, where, and which limits to keep. Each field is the flag of the same name."""

    kind: str = GENERATION
    sites: tuple[str, ...] = ("bus.*",)
    phase: str = "total"
    together: bool = False
    limits: str = ALL
    power_factor: float = 1.0  # positive if the sites absorb reactive power, and negative if they supply it

    @property
    def direction(self) -> complex:
        """The complex power that a site draws for each kW of its size."""
        kvar = math.copysign(math.sqrt(1 - self.power_factor**2) / self.power_factor, self.power_factor)
        return complex(1 if self.kind == LOAD else -1, kvar)


def plan_capacity(
    kind: str,
    sites: str | Iterable[str],
    phase: str,
    together: bool,
    limits: str,
    power_factor: float,
) -> CapacityPlan:
    """The plan for these options, which are as in `rdm_pyomo.capacity`.

    Raises:
        InputError: With every option that is wrong.
    """
    kind, phase, limits = (str(each).strip().lower() for each in (kind, phase, limits))
    texts = [sites] if isinstance(sites, str) else list(sites)
    patterns = tuple(part.strip().lower() for text in texts for part in str(text).split(",") if part.strip())
    choices = ("kind", kind, KINDS), ("phase", phase, PHASES), ("limits", limits, LIMIT_KINDS)
    problems = [
        f"{name}: '{given}' is not one of {', '.join(allowed)}"
        for name, given, allowed in choices
        if given not in allowed
    ]
    if not patterns:
        problems.append("sites: name some buses or loads, as in bus.671 or 'load.*'")
    if not (isinstance(power_factor, int | float) and _LEAST_POWER_FACTOR <= abs(power_factor) <= 1):
        problems.append(
            f"site power factor: '{power_factor}' is not a number such as 0.95, for sites that absorb "
            "reactive power, or -0.95, for sites that supply it"
        )
    if problems:
        raise InputError(*problems)
    return CapacityPlan(kind, patterns, phase, bool(together), limits, float(power_factor))
