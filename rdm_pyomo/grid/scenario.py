"""A scenario: a network, its readings and the user's settings, which is all that an estimate needs."""

from dataclasses import dataclass, field, replace

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.doubts import doubt_rows, widened_to
from rdm_pyomo.grid.gaps import stand_ins
from rdm_pyomo.grid.measurement import Measurement, Series
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.patterns import applicable

DEFAULT_PSEUDO = 0.1


@dataclass(frozen=True)
class Prior:
    """The starting box of the phase voltages. A field left unset takes the method's default."""

    v_min: float | None = None  # pu
    v_max: float | None = None
    angle: float | None = None  # degrees either side of the node's nominal angle


@dataclass(frozen=True)
class VoltageLimits:
    """The operating range, in pu, that verdicts are given against."""

    v_min: float = 0.95
    v_max: float = 1.05


@dataclass(frozen=True)
class Scenario:
    """All that an estimate is given: a network, its rows, and the user's settings."""

    name: str
    network: Network = field(repr=False)
    measurements: tuple[Measurement, ...] = field(default=(), repr=False)  # these hold at all times
    series: Series | None = field(default=None, repr=False)
    pseudo: float = DEFAULT_PSEUDO  # relative half-width given to a load or generator with no row
    prior: Prior = Prior()
    limits: VoltageLimits = VoltageLimits()
    assumptions: tuple[str, ...] = ()  # sentences: what the reader took for granted
    warnings: tuple[str, ...] = ()  # sentences: what the reader skipped
    lines: float = 0.0  # relative half-width given to each factor of a line with no row
    taps: float = 0.0  # steps either way given to a regulated winding with no row; infinite for any
    tolerate: int = 0  # how many meters may be wrong, by any amount
    of_a_series: bool = False  # if it is one of many times, its LPs stop a little sooner
    phases: tuple[str, ...] = ()  # patterns of the elements whose recorded phase is in doubt
    allocate: bool = False  # whether unmetered loads follow the nearest power meter upstream
    power_factor: float | None = None  # the least of a load whose p is read and whose q is not
    #: The range of each channel over the whole series. A snapshot keeps it, as some defaults follow it.
    extremes: tuple[Measurement, ...] = field(default=(), repr=False, compare=False)
    is_split: bool = False  # whether some loads stand on all of their possible phases at once

    def __post_init__(self) -> None:
        if self.series:
            object.__setattr__(self, "extremes", self.series.extremes)

    def at(self, time: str) -> "Scenario":
        """The snapshot of one time of the series."""
        return replace(self.with_rows(*self.rows_at(time)), of_a_series=bool(self.series))

    def rows_at(self, time: str) -> tuple[tuple[Measurement, ...], tuple[str, ...]]:
        """What one time adds: its readings, then rows for its gaps, and the sentences that state those."""
        if not self.series:
            return (), ()
        timed, gaps = self.series.at(time), self.series.gaps(time)
        given = (*self.measurements, *timed)
        rows, sentences = stand_ins(self.network, given, gaps, self.pseudo, self.allocate)
        if rows:  # a gap must not leave a parameter surer than it would be with no readings at all
            rows = widened_to(rows, doubt_rows(self.network, self.lines, self.taps))
        return (*timed, *rows), tuple(sentences)

    def with_rows(self, rows: tuple[Measurement, ...], assumptions: tuple[str, ...]) -> "Scenario":
        """A copy of the snapshot with these further rows and assumptions."""
        return replace(
            self,
            measurements=applicable(self.network, self.measurements + rows),
            assumptions=self.assumptions + assumptions,
            series=None,
        )


def check_is_scenario(given: object, function: str) -> None:
    """Raise an InputError if a public function was given something else, such as a file's path."""
    if not isinstance(given, Scenario):
        raise InputError(f"{function} takes what read_scenario returns, not a {type(given).__name__}")
