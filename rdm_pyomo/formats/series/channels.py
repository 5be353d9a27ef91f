"""One quantity as one meter reads it, and its readings in order of time."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import Place
from rdm_pyomo.formats.series.shelf import Integers, Shelf
from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Network, element_name

#: A relative error that covers sixteen roundings, more than any step from a raw number to a bound makes.
ROUNDING = 2.0**-49

EnergyKind = Literal["interval", "register"]


class PowerSizes:
    """About the apparent power, in kVA, that the network file has at each place.

    Anywhere else, it may be all.
    """

    def __init__(self, network: Network) -> None:
        self._sizes: dict[tuple[str, str], float] = defaultdict(float)
        for leg in network.legs:
            for key in product((element_name(leg), f"bus.{leg.bus}"), (leg.phase, TOTAL)):
                self._sizes[key] += math.hypot(leg.kw, leg.kvar)
        self.total = sum(math.hypot(leg.kw, leg.kvar) for leg in network.legs) or math.inf

    def at(self, address: Address) -> float:
        return self._sizes.get((address.element, address.phase)) or self.total


@dataclass(frozen=True)
class Energy:
    """How a channel of kWh or kvarh becomes power. What is left unset is found from the readings."""

    size: float  # kVA, as `PowerSizes` has them
    feeder_size: float
    kind: EnergyKind | None = None
    hint: EnergyKind | None = None  # what its name suggests
    interval: int | None = None
    stamp: str = ""  # `start` or `end`, if the user says which of the interval is stamped

    @property
    def stamps_start(self) -> bool:
        return self.stamp == "start"


@dataclass
class Channel:
    """The true value is within `absolute` of what was stored, times something between the `factors`."""

    address: Address
    meter: str  # its tag; blank for the rows of an ordinary table, which all hold even if they share a time
    place: Place  # where it was first named
    absolute: float = 0.0
    factors: tuple[float, float] | None = None
    energy: Energy | None = None
    direction: int = 0  # 1 or -1 if its sign suggests that it is the import or the export of a pair
    pattern: str = ""  # if its rows were given for all the elements that match this
    is_mean: bool = False  # whether a row said that its reading is the mean over an interval
    is_set_point: bool = False  # as its name suggests
    scale: float = 1.0  # with `offset`, what turned an export's number into what was stored
    offset: float = 0.0
    #: For a measurement table: the value that was written, by the stored lower end, if it came twice running.
    repeated_values: dict[float, float] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)
    repeated: int = 0
    differing: int = 0  # times at which it has readings that differ

    @property
    def name(self) -> str:
        return f"{self.meter} ({self.address})" if self.meter else str(self.address)

    def as_printed(self, lower: float, upper: float) -> float:
        """The number in the file that gave a stored reading; 0 if the file gave a range and no value."""
        if not self.meter:
            return self.repeated_values.get(lower, 0.0)
        return round((lower + upper) / 2 - self.offset, 12) / self.scale


@dataclass(frozen=True)
class Run:
    """A channel's readings, earliest first."""

    time: Integers
    offset: Integers  # from UTC
    origin: Integers  # the file's number times 2³², plus the line
    length: Integers  # of the meter's interval, where a row gives it
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Run":
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool and chosen.all():
            return self
        return Run(*(part[chosen] for part in vars(self).values()))

    def shelved(self, shelf: Shelf) -> Callable[[], "Run"]:
        """What fetches it again."""
        size, places = len(self), [(shelf.put(part.copy()), part.dtype) for part in vars(self).values()]
        return lambda: Run(*(shelf.get(start, kind, 0, size) for start, kind in places))

    def is_new(self) -> np.ndarray:
        """Whether each reading is the first at its time."""
        is_new = np.ones(len(self), bool)
        np.not_equal(self.time[1:], self.time[:-1], out=is_new[1:])
        return is_new

    def merged(self) -> tuple["Run", int]:
        """With one range for all the readings of a time, and the number of times at which they differ."""
        if (is_new := self.is_new()).all():
            return self, 0
        starts = np.flatnonzero(is_new)
        lower, upper = np.minimum.reduceat(self.lower, starts), np.maximum.reduceat(self.upper, starts)
        first = self[starts]
        return replace(first, lower=lower, upper=upper), int(
            ((lower < first.lower) | (upper > first.upper)).sum()
        )

    def with_ends(self, lower: Floats, upper: Floats) -> "Run":
        return Run(self.time, self.offset, self.origin, self.length, lower, upper)

    def widened(self, margin: Floats | float) -> "Run":
        return self.with_ends(self.lower - margin, self.upper + margin)

    def scaled(self, least: Floats | float, most: Floats | float) -> "Run":
        """By a positive factor. Its ends are moved out to cover the rounding so far."""
        least, most = least * (1 - ROUNDING), most * (1 + ROUNDING)
        lower = np.minimum(self.lower * least, self.lower * most)
        return self.with_ends(lower, np.maximum(self.upper * least, self.upper * most))


def net(imports: Run, exports: Run) -> Run:
    """Their sum, at the times that both have. The exports are negative already."""
    _, first, second = np.intersect1d(imports.time, exports.time, assume_unique=True, return_indices=True)
    both, exports = imports[first], exports[second]
    return replace(both, lower=both.lower + exports.lower, upper=both.upper + exports.upper).scaled(1, 1)
