"""Readings, the addresses that they share with bounds, and series of readings over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from operator import attrgetter
from typing import NamedTuple, Protocol

from rdm_pyomo.errors import Place

UNITS = {
    "v": "pu",
    "angle": "deg",
    "e": "pu",
    "f": "pu",
    "i": "A",
    "i_re": "A",
    "i_im": "A",
    "p": "kW",
    "q": "kvar",
    "loss": "kW",
    "unbalance": "%",
    "r_factor": "",
    "x_factor": "",
    "c_factor": "",
    "tap": "",
    "closed": "",
    "connected": "",
}
#: What is bounded only if it is asked for by name. The voltages between phases have the quantity `v`.
BETWEEN_PHASES, LOSS, UNBALANCE = ON_REQUEST = ("v_ll", "loss", "unbalance")
#: The element whose loss is that of all the branches.
WHOLE_CIRCUIT = "circuit.all"
LINE_FACTORS = ("r_factor", "x_factor", "c_factor")
#: The share of its current that a switch draws at a terminal. A range from 0 to 1 covers both of its states
#: in one estimate. It is internal: no user gives it, and no result lists it.
IN_SERVICE = "in_service"
#: The network's own parameters that can lie anywhere in an interval. Their addresses have a blank phase.
PARAMETERS = (*LINE_FACTORS, "tap", IN_SERVICE)
#: Whether a line, switch or capacitor is in: 1, 0, or either. Its address has a blank phase too.
CLOSED = "closed"
#: Whether a single-phase element is on the address's phase: 1, 0, or not known.
CONNECTED = "connected"
#: The reason for skipping the readings of a meter that repeats one value for implausibly long.
FROZEN = "frozen"


class Address(NamedTuple):
    """One quantity of the network, in lower case. Only a branch has a terminal."""

    element: str
    terminal: int | None
    phase: str
    quantity: str

    def __str__(self) -> str:
        terminal = f" terminal {self.terminal}" if self.terminal and self.terminal > 1 else ""
        phase = f" phase {self.phase}" if self.phase else ""
        return f"{self.element}{terminal}{phase} {self.quantity}"


class Origin(StrEnum):
    """Where a row came from, which decides what else is wrong if one meter is faulty."""

    TABLE = ""  # a table of the user's, or a default
    SENSOR = "sensor"  # a sensor in the network file of another tool
    BALANCED = "balanced"  # such a sensor that names no phase, so that one reading gave each phase a row
    DERIVED = "derived"  # a reader worked it out from other sensors, so it is wrong if they are


@dataclass(frozen=True, slots=True)
class Measurement:
    """A finite interval, in the quantity's unit, that holds the true value."""

    address: Address
    lower: float
    upper: float
    place: Place | None = None  # None for a default that the estimator supplied
    pattern: str = ""  # such as `load.*`, if the row was given for all that match; see patterns.py
    is_mean: bool = False  # whether it was read as the mean over a meter's interval, as energy is
    origin: Origin = Origin.TABLE

    def __reduce__(self) -> tuple[type["Measurement"], tuple[object, ...]]:
        """Every reading of a series goes to a worker, and a dataclass's own way to pickle is slow."""
        return Measurement, attrgetter(*self.__match_args__)(self)


class Gap(NamedTuple):
    """What is known of a quantity that is read at other times, but not at this one."""

    address: Address
    lower: float  # with `upper`, the range of its readings just before and after; in a long gap, of them all
    upper: float
    change: float  # the most that it moved from one reading to the next
    readings: int


class Coverage(NamedTuple):
    """How many times of a series one channel of a meter has good readings for."""

    meter: str  # its tag, or else its file
    address: Address
    times: int
    skipped: dict[str, int]  # by reason
    repeated: int
    place: Place | None = None  # its row of the tag map, or else its first row in a measurement table

    @property
    def frozen(self) -> int:
        """How many of its readings were skipped because the meter was frozen."""
        return self.skipped.get(FROZEN, 0)


class Series(Protocol):
    """Readings that hold at one time each. They may be kept on disk."""

    @property
    def times(self) -> Sequence[str]:
        """Distinct ISO 8601 times, earliest first."""

    def at(self, time: str) -> tuple[Measurement, ...]:
        """The readings of one time, without those that hold at all times."""

    def gaps(self, time: str) -> list[Gap]:
        """One for each channel that is read at other times only."""

    @property
    def coverage(self) -> Sequence[Coverage]:
        """One for each channel."""

    @property
    def extremes(self) -> tuple[Measurement, ...]:
        """For each channel, the range of all its readings."""

    def readings(self, channel: int) -> list[tuple[str, float, float]]:
        """The time, lower end and upper end of each good reading of `coverage[channel]`."""
