"""A channel is one quantity as one meter reads it. Its readings are held as arrays, in order of time."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import Place
from rdm_pyomo.formats.series.scratch import Integers, ScratchFile
from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Network, element_name

#: A relative error that covers sixteen roundings, more than any step from a raw number to a bound makes.
ROUNDING = 2.0**-49
#: The reason for skipping a reading whose cell is empty.
BLANK = "blank"

_PRINTED = re.compile(r"[+-]?(\d[\d.,]{0,15}?)(?:[.,](\d+))?", re.ASCII)

#: Energy is given either for each interval, or as the count of a register that runs on.
EnergyKind = Literal["interval", "register"]


class PowerSizes:
    """The rough apparent power, in kVA, that the network file has at each load, generator and bus.

    It is only used to judge whether a number is plausible as the energy of one interval.
    """

    def __init__(self, network: Network) -> None:
        self._sizes: dict[tuple[str, str], float] = defaultdict(float)
        for leg in network.legs:
            for key in product((element_name(leg), f"bus.{leg.bus}"), (leg.phase, TOTAL)):
                self._sizes[key] += math.hypot(leg.kw, leg.kvar)
        self.total = sum(math.hypot(leg.kw, leg.kvar) for leg in network.legs) or math.inf

    def at(self, address: Address) -> float:
        """A branch may carry the whole feeder's power, so it gets the total."""
        return self._sizes.get((address.element, address.phase)) or self.total


@dataclass(frozen=True)
class Energy:
    """What is known in advance about a channel of kWh or kvarh. The rest is inferred from its readings."""

    size: float  # kVA that the network file has at the channel's address
    feeder_size: float  # kVA of the whole feeder
    kind: EnergyKind | None = None
    is_named_register: bool = False  # whether its name suggests a register
    interval: int | None = None  # microseconds
    stamp: str = ""  # `start` or `end`, if the user says which end of the interval is stamped
    column: str = ""  # the channels of one column of a file are likely to be of one kind


@dataclass(eq=False)
class Channel:
    """What is known about a channel, apart from its readings.

    An export's readings are stored without their tolerance, which is applied last: the true value is within
    `absolute` of the stored one, times something between the two `factors`. The rows of a measurement table
    each have a tolerance of their own, so they are stored with it.
    """

    address: Address
    meter: str  # its name in the tag map; blank for the rows of a measurement table
    place: Place  # its row of the tag map, or its first row in a measurement table
    absolute: float = 0.0
    factors: tuple[float, float] | None = None
    energy: Energy | None = None
    is_mean: bool = False  # whether its rows say that they are means over an interval

    # For the channels of a tag map.
    device: str = ""  # equal for the channels of one meter
    scale: float = 1.0  # the stored value is the file's number × multiplier × scale + offset
    offset: float = 0.0
    row_multipliers: tuple[float, float] | None = None  # the least and the greatest, if its rows have any
    first_cell: str = ""  # its first number, as it is printed
    direction: int = 0  # 1 or -1 if it seems to be the import or the export of a pair
    is_summed: bool = False
    is_tariff: bool = False  # as its name suggests
    is_set_point: bool = False  # as its name suggests

    # For the rows of a measurement table.
    pattern: str = ""  # if they were given for all the elements that match this
    repeated_values: dict[float, float] = field(default_factory=dict)  # as written, by stored lower end

    # Counted while the series is built.
    skipped: Counter[str] = field(default_factory=Counter)  # readings, by reason
    repeated: int = 0  # readings with the same time as an earlier one
    differing: int = 0  # times at which such readings differ

    @property
    def name(self) -> str:
        return f"{self.meter} ({self.address})" if self.meter else str(self.address)

    @property
    def multipliers(self) -> tuple[float, float]:
        return self.row_multipliers or (1.0, 1.0)

    @property
    def decimals(self) -> int:
        """How many its first number is printed with."""
        return len(found[2] or "") if (found := _PRINTED.fullmatch(self.first_cell)) else 0

    @property
    def first_printed(self) -> float:
        """The size of its first number, or 0 if that is not known."""
        found = _PRINTED.fullmatch(self.first_cell)
        return float(f"{re.sub('[.,]', '', found[1])}.{found[2] or 0}") if found else 0.0

    def note_multiplier(self, multiplier: float) -> None:
        seen = (*(self.row_multipliers or ()), multiplier)
        self.row_multipliers = min(seen), max(seen)

    @property
    def percentage(self) -> float:
        """The relative part of its tolerance, as a fraction."""
        least, most = self.factors or (1, 1)
        return round((most - least) / (most + least), 12)

    def as_printed(self, samples: "Samples") -> Floats:
        """The numbers in the file that gave these stored readings; 0 where they are not known."""
        if not self.meter:
            return np.array([self.repeated_values.get(lower, 0.0) for lower in samples.lower.tolist()])
        return np.round(samples.middles - self.offset, 12) / (self.scale * self.multipliers[1])


@dataclass(frozen=True)
class Samples:
    """A channel's readings, earliest first. Times and lengths are in microseconds."""

    time: Integers
    offset: Integers  # of local time from UTC
    origin: Integers  # the file's number times 2³², plus the line
    length: Integers  # of the meter's interval where the row gives it, and otherwise 0
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Samples":
        if (
            isinstance(chosen, np.ndarray)
            and chosen.dtype == bool
            and np.count_nonzero(chosen) == len(chosen)
        ):
            return self
        return Samples(*[part[chosen] for part in vars(self).values()])

    @property
    def middles(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def files(self) -> Integers:
        return self.origin >> 32

    def set_aside(self, scratch: ScratchFile) -> Callable[[], "Samples"]:
        """Write the readings to the file, and return a function that reads them back."""
        size, places = len(self), [(scratch.put(part.copy()), part.dtype) for part in vars(self).values()]
        return lambda: Samples(*(scratch.get(start, kind, 0, size) for start, kind in places))

    def is_new(self) -> np.ndarray:
        """Whether each reading is the first at its time."""
        is_new = np.ones(len(self), bool)
        np.not_equal(self.time[1:], self.time[:-1], out=is_new[1:])
        return is_new

    def merged(self) -> tuple["Samples", int]:
        """One range for each time that covers all its readings, and how often those readings differ."""
        if (is_new := self.is_new()).all():
            return self, 0
        starts = np.flatnonzero(is_new)
        lower, upper = np.minimum.reduceat(self.lower, starts), np.maximum.reduceat(self.upper, starts)
        first = self[starts]
        differs = (lower < first.lower) | (upper > first.upper)
        return replace(first, lower=lower, upper=upper), int(differs.sum())

    def with_ends(self, lower: Floats, upper: Floats) -> "Samples":
        return Samples(self.time, self.offset, self.origin, self.length, lower, upper)

    def widened(self, margin: Floats | float) -> "Samples":
        return self.with_ends(self.lower - margin, self.upper + margin)

    def scaled(self, least: Floats | float, most: Floats | float) -> "Samples":
        """Multiplied by a positive factor between two limits, and widened to cover all rounding so far."""
        least, most = least * (1 - ROUNDING), most * (1 + ROUNDING)
        lower = np.minimum(self.lower * least, self.lower * most)
        return self.with_ends(lower, np.maximum(self.upper * least, self.upper * most))
