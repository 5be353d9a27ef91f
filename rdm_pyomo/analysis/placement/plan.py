"""The request for a placement, and its result. Checking a request needs no solver."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.amounts import outward, tolerance_span
from rdm_pyomo.grid.measurement import Address, Measurement

#: the quantities that each kind of meter reads
KINDS = {"v": ("v",), "i": ("i",), "pq": ("p", "q")}
USUAL_TOLERANCES = {"v": "0.2%", "i": "1%", "pq": "1%"}
WIDTH, VERDICTS = GOALS = ("width", "verdicts")

Meter = tuple[Address, ...]  # what it reads


@dataclass(frozen=True)
class Plan:
    count: int
    kind: str
    tolerance: str
    goal: str

    def reading(self, address: Address, value: float) -> Measurement:
        return Measurement(
            address, *outward(tolerance_span(repr(value), self.tolerance)), Place("a new meter")
        )


def plan_meters(count: int, kind: str, tolerance: str | float | None, goal: str) -> Plan:
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"count: give a number of meters, 1 or more, not {count}")
    for name, given, known in (("kind", kind, KINDS), ("goal", goal, GOALS)):
        if str(given).lower() not in known:
            raise InputError(f"unknown {name} '{given}'; use one of {', '.join(known)}")
    kind = kind.lower()
    tolerance = USUAL_TOLERANCES[kind] if tolerance is None else str(tolerance).strip()
    tolerance_span("1", tolerance)
    return Plan(int(count), kind, tolerance, goal.lower())


class Prospect(NamedTuple):
    """One chosen meter, and the bounds that are expected with it and those before it."""

    meter: Meter
    width: float  # pu: the mean over the buses' voltage magnitudes
    undecided: int  # verdicts


@dataclass(frozen=True)
class Placement:
    plan: Plan
    now: Prospect  # with no new meter
    steps: list[Prospect]
    notes: list[str]  # sentences: what the prediction assumes, and any reason to take care
