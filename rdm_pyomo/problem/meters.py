"""Meters, which are the groups of rows that `--tolerate` lets be wrong, and what is proved about them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.measurement import Address, Measurement, Origin
from rdm_pyomo.grid.phasing import with_bus_voltages
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import Assumption, count

ALL_PHASES = "abc"  # the phase of a meter that gives one reading for a balanced network
#: These depend on the frame in which angles are measured.
_FRAMED = ("angle", "e", "f", "i_re", "i_im")


class Meter(NamedTuple):
    """The rows with one element, terminal and phase, at a bus or a branch."""

    element: str
    terminal: int | None
    phase: str

    def __str__(self) -> str:
        return str(Address(*self, "")).rstrip()


def meter_of(row: Measurement) -> Meter | None:
    """The meter that a row belongs to. None for a row on a load, generator, source or network parameter.

    One kind of row on a source does have a meter: that of a sensor, imported from another tool, which reads
    the power of the source's bus. If one sensor gave the rows of all three phases, they are one meter.
    """
    element, terminal, phase, _ = row.address
    is_sensed_source = element.startswith("vsource.") and row.origin in (Origin.SENSOR, Origin.BALANCED)
    if not phase or not (terminal is not None or element.startswith("bus.") or is_sensed_source):
        return None
    return Meter(element, terminal, ALL_PHASES if row.origin == Origin.BALANCED else phase)


def meters_in(rows: Iterable[Measurement]) -> list[Meter]:
    return list(dict.fromkeys(filter(None, map(meter_of, rows))))


def tolerating(scenario: Scenario, tolerate: int) -> Scenario:
    """The scenario with up to `tolerate` meters allowed to be faulty.

    Raises InputError unless it has more meters than that. In a series, one time with more is enough. At the
    other times, the bounds are found without the meters.
    """
    if not isinstance(tolerate, Integral) or tolerate < 0:
        raise InputError(f"tolerate: give a number of meters, 0 or more, not {tolerate}")
    if not tolerate:
        return scenario
    most = 0
    for snapshot in map(scenario.at, scenario.series.times) if scenario.series else [scenario]:
        rows = with_bus_voltages(snapshot).measurements
        most = max(most, len(meters_in(rows)))
        if most > tolerate:
            return replace(scenario, tolerate=int(tolerate))
    raise InputError(
        f"tolerate: {tolerate} leaves no meter, as the readings have {count(most, 'meter')}. A meter is the "
        "rows with one element, terminal and phase, at a bus or a branch"
    )


def all_trusted(scenario: Scenario, purpose: str) -> None:
    """Raise an InputError if the scenario tolerates faulty meters, which the `purpose` cannot."""
    if scenario.tolerate:
        raise InputError(f"{purpose} takes every meter as right, so it does not go with tolerate")


def independent_rows(rows: Sequence[Measurement], tolerate: int) -> tuple[list[Measurement], list[str]]:
    """The rows that may be used if up to `tolerate` meters are faulty, and the assumptions that this makes.

    A row that was derived from other sensors when the file was read would be wrong along with them, so it is
    left out. The sources' angles are an exception. They come from the median of the angle sensors, which
    stays sound while most of those are right. With too few sensors for that, their reference angle is
    unknown, so their angles are left out too.
    """
    if not tolerate:
        return list(rows), []
    assumptions: list[str] = [
        Assumption(
            f"At most {count(tolerate, 'meter')} may be wrong, by any amount. The rows on loads, generators, "
            "sources and the network's parameters all hold, and so do the defaults listed here. A meter that "
            "is proved wrong contradicts these or the other meters."
        )
    ]
    derived = [row for row in rows if row.origin == Origin.DERIVED]
    source_angles = [row for row in derived if row.address.element.startswith("vsource.")]
    kept = [row for row in rows if row.origin != Origin.DERIVED]
    sensed_angles = (row for row in kept if row.address.quantity == "angle" and row.origin != Origin.TABLE)
    if len(meters_in(sensed_angles)) > 2 * tolerate:
        kept += source_angles
    elif source_angles:
        kept = [row for row in kept if row.origin == Origin.TABLE or row.address.quantity not in _FRAMED]
        assumptions.append(
            Assumption(
                "Too few sensors read a voltage angle to outvote the faulty ones, so no sensor's global "
                "angle is used. The sources' angles are fixed as the reference, and all the angles here may "
                "differ from the sensors' frame by one unknown amount."
            )
        )
    assumptions += Assumption.about(
        (meter.element for meter in meters_in(kept) if meter.phase == ALL_PHASES),
        "The sensors at {} name no phase, so the three phases count as one meter at each of these places.",
    )
    return kept, assumptions


@dataclass(frozen=True)
class Blame:
    """What is proved of the meters, given that at most `most` of them are faulty."""

    most: int
    #: Each of these sets of meters would explain the readings if it were faulty, and the truly faulty meters
    #: include one whole set. The smallest come first.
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
        """The meters that are in every set, and so are proved faulty."""
        return [m for m in self.excuses[0] if all(m in each for each in self.excuses)] if self.excuses else []

    @property
    def suspected(self) -> list[Meter]:
        """The meters that are in some of the sets. If there are any, at least one of them is faulty too."""
        wrong = self.wrong
        return list(dict.fromkeys(meter for each in self.excuses for meter in each if meter not in wrong))
