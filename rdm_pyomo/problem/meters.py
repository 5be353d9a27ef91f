"""Meters: the rows that `tolerate` lets be wrong."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import count


class Meter(NamedTuple):
    """The rows with one element, terminal and phase, at a bus or a branch."""

    element: str
    terminal: int | None
    phase: str

    def __str__(self) -> str:
        return str(Address(*self, "")).rstrip()


def meter_of(row: Measurement) -> Meter | None:
    """None for a row on a load, a generator, a source or a figure of the network."""
    element, terminal, phase, _ = row.address
    is_meter = phase and (terminal is not None or element.startswith("bus."))
    return Meter(element, terminal, phase) if is_meter else None


def meters_in(rows: Iterable[Measurement]) -> list[Meter]:
    return list(dict.fromkeys(filter(None, map(meter_of, rows))))


def tolerating(scenario: Scenario, tolerate: int) -> Scenario:
    """A series needs one time with a meter to spare. At any other, the bounds do without meters."""
    if not isinstance(tolerate, Integral) or tolerate < 0:
        raise InputError(f"tolerate: give a number of meters, 0 or more, not {tolerate}")
    if not tolerate:
        return scenario
    most = 0
    for snapshot in map(scenario.at, scenario.series.times) if scenario.series else [scenario]:
        most = max(most, len(meters_in(snapshot.measurements)))
        if most > tolerate:
            return replace(scenario, tolerate=int(tolerate))
    raise InputError(
        f"tolerate: {tolerate} leaves no meter, as the readings have {count(most, 'meter')}. A meter is the "
        "rows with one element, terminal and phase, at a bus or a branch"
    )


def all_trusted(scenario: Scenario, purpose: str) -> None:
    if scenario.tolerate:
        raise InputError(f"{purpose} takes every meter as right, so it does not go with tolerate")


def tolerance_assumptions(scenario: Scenario) -> list[str]:
    if not scenario.tolerate:
        return []
    return [
        f"At most {count(scenario.tolerate, 'meter')} may be wrong, by any amount. The rows on loads, "
        "generators, sources and the network's figures all hold."
    ]


@dataclass(frozen=True)
class Blame:
    """What is proved of the meters, given that at most `most` of them are wrong."""

    most: int
    #: the wrong meters include all of one of these sets, smallest first
    excuses: list[list[Meter]]

    @staticmethod
    def of_any(cases: Sequence["Blame"]) -> "Blame":
        """What is proved whichever of the cases is the true one."""
        excuses: list[list[Meter]] = []
        for excuse in sorted((excuse for case in cases for excuse in case.excuses), key=len):
            if not any(set(smaller) <= set(excuse) for smaller in excuses):
                excuses.append(excuse)
        return Blame(cases[0].most, excuses)

    @property
    def wrong(self) -> list[Meter]:
        """Those in every excuse."""
        return [m for m in self.excuses[0] if all(m in each for each in self.excuses)] if self.excuses else []

    @property
    def suspected(self) -> list[Meter]:
        """If there are any, at least one of these is wrong too."""
        wrong = self.wrong
        return list(dict.fromkeys(meter for each in self.excuses for meter in each if meter not in wrong))
