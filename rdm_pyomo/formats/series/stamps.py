"""The time stamps of all the files, each file's day and month settled, and all on one clock."""

from array import array
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import times
from rdm_pyomo.formats.series import zones
from rdm_pyomo.formats.series.shelf import Integers, Records, Sorter
from rdm_pyomo.formats.times import DAY, MICROSECOND

_NONE = np.iinfo(np.int64).min
_REMEMBERED = 100_000  # spellings; one that is forgotten is only parsed again
_ORDERS = ("day-first", "month-first")


@dataclass
class File:
    name: str
    is_export: bool = False  # a program wrote it, so its conventions are evidence
    has_semicolons: bool = False
    zone: tzinfo | None = None  # as its header has it
    has_ends: bool = False  # its stamps start intervals whose ends it gives too, and the ends count
    #: the first spelling that shows each thing: an order of day and month, a doubt of it, a kind of time
    witnesses: dict[str, tuple[str, Place]] = field(default_factory=dict)


class Stamps:
    """Each stamp has a number. Times are microseconds from the year 1, in UTC where the zone is known."""

    def __init__(self, zone: tzinfo | None, order: str | None) -> None:
        self.zone, self._order = zone, order
        self.files: list[File] = []
        self.assumptions: list[str] = []
        self._numbers: dict[tuple[str, int, int], int] = {}
        self._table = array("q")

    def add_file(self, file: File) -> int:
        self.files.append(file)
        return len(self.files) - 1

    def number(self, text: str, file: int, line: int | None, length: int = 0) -> int:
        """`length` is that of the meter's interval, if the row gives it. Errors have no place."""
        if (known := self._numbers.get((text, file, length))) is not None:
            return known
        day_first, month_first, zone = times.parse_time(text)
        moment, owner = day_first or month_first, self.files[file]
        assert moment
        shown = [
            "time of day" if moment.year == 1 else "date",
            "zoned" if moment.tzinfo or zone or owner.zone else "local",
        ]
        if day_first != month_first:
            shown.append("doubt" if day_first and month_first else _ORDERS[day_first is None])
        for fact in shown:
            if fact not in owner.witnesses:
                owner.witnesses[fact] = text, Place(owner.name, line)
        owner.zone = owner.zone or zone
        if zone and zone != owner.zone:
            raise InputError(f"time '{text}' is in another zone than {owner.zone}; keep to one in a file")
        offset = moment.utcoffset()
        walls = (times.microseconds(each) if each else _NONE for each in (day_first, month_first))
        self._table.extend((*walls, _NONE if offset is None else offset // MICROSECOND, file, length))
        if len(self._numbers) == _REMEMBERED:
            self._numbers.clear()
        number = self._numbers[text, file, length] = len(self._table) // 5 - 1
        return number

    def settle(self, sorter: Sorter, names: list[str]) -> None:
        """Once all are numbered. `names` are those of the sorter's channels."""
        table = np.array(self._table, np.int64).reshape(-1, 5)
        day_first, month_first, stated, self.file, self.length = table.T.copy()
        self._shift = np.zeros(len(stated), np.int64)
        for number in (k for k, file in enumerate(self.files) if file.has_ends):
            self._move_to_ends(self.file == number)
        self._refuse_mixture("date", "time of day", "")
        is_month_first = [self._is_month_first(k, day_first, month_first) for k in range(len(self.files))]
        swapped = np.array(is_month_first)[self.file]
        self._walls: Integers = np.where(swapped, month_first, day_first)
        is_local = stated == _NONE
        self._before, self._after = np.where(is_local, 0, stated), np.where(is_local, 0, stated)
        self._is_end = np.zeros(len(stated), bool)
        self._left_out: dict[int, str] = {}  # stamps that their zone does not have, and the complaint
        if self._witness("time of day"):
            self.zone = None
        else:
            self._find_offsets(is_local, sorter, names)
        if not self.zone:
            self._refuse_mixture(
                "zoned", "local", "; name the zone of local times, as in --zone Europe/Berlin"
            )
        self.zone = self.zone or next((file.zone for file in self.files if file.zone), None)
        self._is_zoned = bool(self.zone) or not is_local.all()

    def _find_offsets(self, is_local: np.ndarray, sorter: Sorter, names: list[str]) -> None:
        """A zone that one file names is that file's only."""
        is_open = is_local & np.array([not file.zone for file in self.files])[self.file]
        if not self.zone and is_open.any():
            self.zone = self._zone_of_repeated_hour(sorter, names, is_open)
        for number, file in enumerate(self.files):
            if zone := file.zone or self.zone:
                self._place(is_local & (self.file == number), file, zone)

    def _move_to_ends(self, chosen: np.ndarray) -> None:
        """Where clocks change within an interval, its ends are an hour more or less apart than it is long."""
        if len(lengths := self.length[chosen]):
            usual = max(int(np.sort(lengths)[len(lengths) // 2]), 0)
            lengths[(lengths <= 0) | (lengths == usual + times.HOUR)] = usual
            self.length[chosen] = self._shift[chosen] = lengths

    def _witness(self, fact: str) -> tuple[str, Place] | None:
        return next((file.witnesses[fact] for file in self.files if fact in file.witnesses), None)

    def _refuse_mixture(self, one: str, other: str, advice: str) -> None:
        """Such times cannot be put in order."""
        said = {"zoned": "date with a time zone", "local": "date without a time zone"}
        found = [fact for file in self.files for fact in file.witnesses if fact in (one, other)]
        if len(set(found)) == 2:
            facts = list(dict.fromkeys(found))
            (first, earlier), (second, place) = filter(None, map(self._witness, facts))
            old, new = (said.get(fact, fact) for fact in facts)
            raise InputError(
                f"{place}: time '{second}' is a {new}, but '{first}' ({earlier}) is a {old}{advice}"
            )

    def _is_month_first(self, number: int, day_first: Integers, month_first: Integers) -> bool:
        """One date that can be read only one way settles the order for its file."""
        file = self.files[number]
        by_day, by_month = (file.witnesses.get(order) for order in _ORDERS)
        if by_day and by_month:
            raise InputError(
                f"{by_month[1]}: time '{by_month[0]}' has the month first, but "
                f"'{by_day[0]}' ({by_day[1]}) has the day first; write dates like 2025-03-14"
            )
        if by_day or by_month or "doubt" not in file.witnesses:
            return bool(by_month)
        if self._order:
            return self._order == _ORDERS[1]
        text, place = file.witnesses["doubt"]
        is_sure = (day_first == month_first) | (np.minimum(day_first, month_first) == _NONE)
        sure_days = np.maximum(day_first, month_first)[is_sure & (self.file != number)] // DAY
        own, both = (self.file == number) & ~is_sure, (day_first, month_first)
        fits = [bool(np.isin(walls[own] // DAY, sure_days).any()) for walls in both]
        if sum(fits) == 1:
            found, reason = fits[1], "so that they are days that the other files have"
        elif file.is_export and sum(unbroken := [self._is_unbroken(number, each) for each in both]) == 1:
            found, reason = unbroken[1], "so that the readings run on past midnight"
        elif file.is_export and (file.has_semicolons or times.is_dotted(text)):
            found, reason = False, "as is usual with points in dates or semicolons between cells"
        else:
            raise InputError(
                f"{place}: time '{text}' is ambiguous: either the day or the month could come first; "
                "write dates like 2025-03-14, or add --dates day-first or --dates month-first"
            )
        self.assumptions.append(f"Dates such as '{text}' are {_ORDERS[found]}, {reason}.")
        return found

    def _is_unbroken(self, file: int, walls: Integers) -> bool:
        return bool((np.diff(np.sort(walls[self.file == file])) < DAY / 2).all())

    def _zone_of_repeated_hour(self, sorter: Sorter, names: list[str], is_local: np.ndarray) -> tzinfo | None:
        """When clocks go back, two hours' readings share their local times, and must not both hold."""
        doubtful = {}
        for name in (*zones.EUROPEAN, *zones.ELSEWHERE):
            before, after = zones.offsets(zone := times.named_zone(name), self._walls)
            if (in_hour := is_local & (before > after) & ~self._ends_hour(before > after, zone)).any():
                doubtful[name] = in_hour
        if not doubtful:
            return None
        in_any = np.any(list(doubtful.values()), axis=0)
        for channel, records in sorter.channels():
            stamps = records["stamp"]
            again = records[zones.repeats(self._walls[stamps], values_of(records), in_any[stamps])]
            if not len(again):
                continue
            name = max(doubtful, key=lambda each: doubtful[each][again["stamp"]].sum())
            stamp, line = int(again["stamp"][0]), int(again["line"][0])
            when = times.label(times.wall_time(int(self._walls[stamp])))
            if name not in zones.EUROPEAN:
                raise InputError(
                    f"{Place(self.files[self.file[stamp]].name, line)}: {names[channel]} comes again at "
                    f"{when}, which is ambiguous because clocks may have gone back that night; name the "
                    f"zone, as in --zone {name}, or give the times in UTC or with offsets like +01:00"
                )
            self.assumptions.append(
                f"Local times are {zones.EUROPEAN[name]}, since {when} comes twice, in the hour when those "
                "clocks go back. The order of the rows tells the two hours apart. --zone names another zone."
            )
            return times.named_zone(name)
        return None

    def _ends_hour(self, is_doubtful: np.ndarray, zone: tzinfo) -> np.ndarray:
        is_end = np.zeros(len(is_doubtful), bool)
        for k in np.flatnonzero(is_doubtful).tolist():
            wall = times.wall_time(int(self._walls[k]))
            is_end[k] = zone.utcoffset(wall) == zone.utcoffset(wall.replace(fold=1))
        return is_end

    def _place(self, chosen: np.ndarray, file: File, zone: tzinfo) -> None:
        before, after = zones.offsets(zone, walls := self._walls[chosen])
        for stamp, wall in zip(np.flatnonzero(chosen)[before < after], walls[before < after], strict=True):
            if wall % times.HOUR:  # a meter may write the full hour for the end of an interval
                when = times.label(times.wall_time(int(wall)))
                self._left_out[stamp] = (
                    f"{file.name}: there is no {when} in {zone}, where clocks went forward"
                )
        self._before[chosen], self._after[chosen] = before, np.minimum(before, after)
        self._is_end |= self._ends_hour(chosen & (self._before > self._after), zone)

    def existing(self, records: Records) -> Records:
        """The hour that clocks leave out may have rows, as long as they hold no reading."""
        if not self._left_out:
            return records
        is_left_out = np.isin(records["stamp"], list(self._left_out))
        if len(read := records["stamp"][is_left_out & ~np.isnan(records["lower"])]):
            raise InputError(self._left_out[read[0]])
        return records[~is_left_out]

    def times_of(self, records: Records) -> tuple[Integers, Integers, np.ndarray]:
        """For one channel: each record's time, its offset from UTC, and whether that is not known."""
        stamps = records["stamp"].astype(np.intp)
        walls, before, offsets = self._walls[stamps], self._before[stamps], self._after[stamps]
        is_doubtful = before > offsets
        if not is_doubtful.any():
            return walls - offsets + self._shift[stamps], offsets, is_doubtful
        folds, files, values = np.empty(len(stamps), int), self.file[stamps], values_of(records)
        for own in (files == file for file in np.unique(files)):
            folds[own] = zones.folds(walls[own], values[own], is_doubtful[own], self._is_end[stamps[own]])
        offsets = np.where(folds == zones.FIRST, before, offsets)
        return walls - offsets + self._shift[stamps], offsets, folds == zones.UNKNOWN

    def moment(self, time: int, offset: int) -> datetime:
        if not self._is_zoned:
            return times.wall_time(time)
        stated = times.wall_time(time + offset).replace(tzinfo=timezone(timedelta(microseconds=offset)))
        return stated.astimezone(self.zone) if self.zone else stated


def values_of(records: Records) -> np.ndarray:
    """With one number for all that are bad, since NaN differs from itself."""
    return np.where(np.isnan(records["lower"]), -1e30, records["lower"])
