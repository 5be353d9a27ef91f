"""From energy in an interval, or a register that counts it up, to mean power."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.series.channels import Channel, EnergyKind, Run
from rdm_pyomo.formats.series.shelf import Integers
from rdm_pyomo.formats.times import HOUR, MINUTE, SECOND, duration_text
from rdm_pyomo.wording import listing

_COMMON = 0.2  # the share of the steps that a length needs to count as the meter's interval
_JITTER = 0.1  # of an interval
_RARE = 0.1  # the share of a register's steps that may be resets
_IMPLAUSIBLE = 10.0  # times the power that the network file has
_LONG_RISE = 48  # readings; no load grows for so many without once falling
_ENOUGH_STAMPS = 4  # to tell the interval from a gap

_NO_INTERVAL = (
    "energy needs an interval to become power, and one stamp gives no interval; add --interval 15min, "
    "or a column `interval`"
)


class Converter:
    """What one meter's readings leave open, the other meters of its file may settle."""

    def __init__(self, options: TableOptions) -> None:
        self._options = options
        self._steps: dict[int, set[int]] = defaultdict(set)  # by file
        self._kinds: dict[int, set[EnergyKind]] = defaultdict(set)
        self._found: dict[int, tuple[EnergyKind | None, int | None]] = {}  # each channel's kind and step
        self._intervals: set[int] = set()
        self._registers: list[str] = []
        self._files_of_starts: set[int] = set()
        self._unmoved: list[str] = []

    def note_starts(self, file: int) -> None:
        """The file's headings suggest that its stamps start their intervals."""
        self._files_of_starts.add(file)

    def _given(self, channel: Channel, run: Run) -> int | None:
        assert channel.energy
        return channel.energy.interval or int(run.length.max()) or self._options.interval

    def can_decide(self, channel: Channel, run: Run, stamps: Run) -> bool:
        """Notes what the channel shows of its file, and says whether that settles the channel."""
        assert channel.energy
        if not len(run):
            return True
        file, given = _file(run), self._given(channel, run)
        if step := usual_step(stamps.time):
            self._steps[file].add(step)
        interval = given or step
        kind = channel.energy.kind or (evident_kind(channel, run, interval) if interval else None)
        self._found[id(channel)] = kind, step
        if kind:
            self._kinds[file].add(kind)
        return bool(kind and (given or len(stamps) >= _ENOUGH_STAMPS))

    def power(self, channel: Channel, run: Run, stamps: Run) -> tuple[Run, Run]:
        """The mean powers, and the stamps at which there should have been one."""
        assert channel.energy
        if not len(run):
            return run, stamps
        given = self._given(channel, run)
        evident, own = self._found[id(channel)]
        of_file = self._steps[_file(run)] if len(stamps) < _ENOUGH_STAMPS else set()
        lengths = [given] if given else [min({own} | of_file), own] if own else sorted(of_file)
        if not lengths:
            raise InputError(f"{channel.place}: {_NO_INTERVAL}")
        self._intervals.add(lengths[0])
        if (evident or self._likely_kind(channel, run)) == "register":
            if not channel.meter:
                raise InputError(
                    f"{channel.place}: the energy of {channel.name} looks like a register that counts up. "
                    f"Give the energy of each interval, or read the register as an export, with --tags"
                )
            self._registers.append(channel.meter)
            run, stamps = from_register(channel, run, lengths[-1]), stamps[1:]
        else:
            run = from_intervals(channel, run, stamps.time, (lengths[0], lengths[-1]), bool(given))
            if not channel.energy.stamp and len(run) and _file(run) in self._files_of_starts:
                self._unmoved.append(channel.meter)
            if channel.energy.stamps_start:
                stamps = replace(
                    stamps, time=stamps.time + np.where(stamps.length, stamps.length, lengths[0])
                )
        return _swung(run, self._options), stamps

    def is_register(self, channel: Channel, run: Run) -> bool:
        return len(run) > 0 and (self._found[id(channel)][0] or self._likely_kind(channel, run)) == "register"

    def untimed_power(self, lower: float, upper: float, length: int) -> tuple[float, float]:
        """For a row that has no stamp. `length` is its own interval, or 0."""
        if not (interval := length or self._options.interval):
            raise InputError(_NO_INTERVAL.replace("one stamp", "a row with no time"))
        self._intervals.add(interval)
        none = np.zeros(1, np.int64)
        run = Run(none, none, none, none, np.array([lower]), np.array([upper]))
        run = _swung(run.scaled(HOUR / interval, HOUR / interval), self._options)
        return float(run.lower[0]), float(run.upper[0])

    def _likely_kind(self, channel: Channel, run: Run) -> EnergyKind:
        assert channel.energy
        of_file = self._kinds[_file(run)]
        shared = next(iter(of_file)) if len(of_file) == 1 else None
        return shared or channel.energy.hint or presumed_kind(channel, run)

    def assumptions(self) -> list[str]:
        sentences = [steady_sentence(self._intervals, self._options)] if self._intervals else []
        if self._unmoved:
            sentences.append(
                f"The stamps of {listing(self._unmoved)} seem to start their intervals, and each mean holds "
                f"at that start. `start` in a column `stamp` of the tag map moves it to the interval's end."
            )
        if self._registers:
            sentences.append(
                f"The energy of {listing(self._registers)} is a register that counts up, so each reading's "
                f"rise over the last is used. A column `energy` in the tag map can say `interval` instead."
            )
        return sentences


def steady_sentence(intervals: set[int], options: TableOptions) -> str:
    lengths = listing([duration_text(each) for each in sorted(intervals)])
    start = f"Energy gives the mean power over the meter's interval ({lengths}). "
    if swing := options.swing:
        absolute = f" plus {swing.absolute} kW or kvar" * bool(swing.absolute)
        return f"{start}At the time stamped, the power is within {swing.percent}%{absolute} of that mean."
    return (
        f"{start}Power is steady within it, so the mean holds at the time stamped; --swing 20% widens that."
    )


def _swung(run: Run, options: TableOptions) -> Run:
    if not options.swing:
        return run
    sizes = np.maximum(np.abs(run.lower), np.abs(run.upper))
    return run.widened(sizes * float(options.swing.percent / 100) + float(options.swing.absolute)).scaled(
        1, 1
    )


def _file(run: Run) -> int:
    return int(run.origin[0]) >> 32


def _steps(times: Integers) -> Integers:
    """Between stamps, without the seconds by which a meter's clock wanders."""
    steps = np.diff(times)
    grain = np.where(steps > 4.5 * MINUTE, 5 * MINUTE, np.where(steps > 50 * SECOND, MINUTE, SECOND))
    snapped = (steps + grain // 2) // grain * grain
    return np.where(np.abs(snapped - steps) <= np.minimum(_JITTER * steps, MINUTE - SECOND), snapped, steps)


def usual_step(times: Integers) -> int | None:
    """The shortest that is common, since gaps only make steps longer. `times` are distinct and in order."""
    if len(times) < 2:
        return None
    if (times[2:] - times[1:-1] == times[1] - times[0]).all():
        return int(_steps(times[:2])[0])
    lengths, counts = np.unique(_steps(times), return_counts=True)
    return int(lengths[np.argmax(counts >= min(_COMMON * counts.sum(), counts.max()))])


def evident_kind(channel: Channel, run: Run, interval: int) -> EnergyKind | None:
    """What the numbers themselves show. A register never falls, and is far too large for one interval."""
    assert channel.energy and channel.factors
    sizes = np.abs(run.lower)
    to_power = channel.factors[1] * HOUR / interval
    changes = np.diff(sizes)
    falls, rises = int((changes < 0).sum()), int((changes > 0).sum())
    too_large = int((sizes * to_power > _IMPLAUSIBLE * channel.energy.feeder_size).sum())
    if too_large > 1:
        # One that often falls is a net register only if it moves too little to be a load in the wrong unit.
        room = _IMPLAUSIBLE if falls <= max(1, _RARE * len(changes)) else _IMPLAUSIBLE**3
        if np.median(np.abs(changes)) * room < sizes.max() and (room == _IMPLAUSIBLE or too_large > falls):
            return "register"
    if falls > _RARE * len(changes):
        return "interval"
    if rises >= _LONG_RISE and falls * _LONG_RISE <= rises:
        return "register"
    as_interval, as_register = sizes.max() * to_power, changes.max(initial=0) * to_power
    size = channel.energy.size
    is_nearer = as_interval * as_register > size**2  # the rises are nearer that size, by ratio
    return "register" if not falls and as_interval > _IMPLAUSIBLE * size and is_nearer else None


def presumed_kind(channel: Channel, run: Run) -> EnergyKind:
    """Where nothing else tells.

    Energy is per interval, unless it looks like a register that began at zero.
    """
    sizes = np.abs(run.lower)
    if len(sizes) > _LONG_RISE // 4 and (np.diff(sizes) > 0).all() and sizes[-1] > len(sizes) / 2 * sizes[0]:
        raise InputError(
            f"{channel.place}: the energy of {channel.name} only ever rises, so it may be a register or the "
            "energy of each interval; say `register` or `interval` in a column `energy` of the tag map"
        )
    return "interval"


def from_register(channel: Channel, run: Run, interval: int) -> Run:
    """Power from each reading's rise over the last. Both may be off by the absolute tolerance."""
    assert channel.factors
    rises = np.diff(np.abs(run.lower))
    has_fallen = rises < 0
    if has_fallen.sum() > max(1, _RARE * len(rises)):  # a net register, which also runs backward
        has_fallen &= -rises > np.abs(run.lower[:-1]) / 2
    # After a fall to a wrong value, the rise from it is wrong too.
    is_reset = has_fallen | np.r_[False, has_fallen[:-1]][: len(rises)]
    steps, nominal = np.diff(run.time), _steps(run.time)
    is_late = ~is_reset & (nominal > (1 + _JITTER) * interval)
    channel.skipped.update(
        {"register reset": int(is_reset.sum()), "register after a gap": int(is_late.sum())}
    )
    rise = replace(run[1:], lower=run.lower[1:] - run.upper[:-1], upper=run.upper[1:] - run.lower[:-1])
    least, most = channel.factors
    longest, shortest = np.maximum(steps, nominal), np.minimum(steps, nominal)
    power = rise.widened(2 * channel.absolute).scaled(least * HOUR / longest, most * HOUR / shortest)
    return power[~(is_reset | is_late)]


def from_intervals(
    channel: Channel, run: Run, stamps: Integers, interval: tuple[int, int], is_given: bool
) -> Run:
    """`stamps` has those of bad readings too. The interval is between the two lengths."""
    assert channel.energy and channel.factors
    shortest: Integers | int = interval[0]
    longest: Integers | int = interval[1]
    keep = np.ones(len(run), bool)
    if run.length.any():
        shortest, longest = (np.where(run.length > 0, run.length, each) for each in interval)
    elif not is_given and len(stamps) > 2 and np.ptp(np.diff(stamps)):
        steps, position = _steps(stamps), np.searchsorted(stamps, run.time)
        before, after = np.r_[interval[0], steps][position], np.r_[steps, interval[0]][position]
        # With long steps on both sides, the meter may have been set to a longer interval for a while.
        longest = np.maximum(np.minimum(before, after), interval[1])
        keep = (after if channel.energy.stamps_start else before) >= (1 - _JITTER) * interval[0]
        channel.skipped["short interval"] += int((~keep).sum())
    if channel.energy.stamps_start:
        run = replace(run, time=run.time + shortest)
    least, most = channel.factors
    return run.widened(channel.absolute).scaled(least * HOUR / longest, most * HOUR / shortest)[keep]
