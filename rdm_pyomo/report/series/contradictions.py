"""The distinct contradictions of a series, each with the times at which it recurs."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

from rdm_pyomo.analysis.diagnosis.diagnose import Cause
from rdm_pyomo.analysis.diagnosis.trials import Cure
from rdm_pyomo.errors import Place
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.wording import count, listing

Record = dict[str, Any]

_MOST_CONTRADICTIONS, _MOST_STRETCHES = 100, 100
# These kinds of cause are reported first, since one change cures all the times that they affect.
_FIRST_KINDS = ("defaults", "phases", "network")


@dataclass
class Recurring:
    """One contradiction, as it was diagnosed at its first time."""

    time: str
    cause: Cause
    first_suspect: Record | None
    implied: str | None  # a sentence that bounds that suspect by the other readings
    count: int = 0
    stretches: list[list[str]] = field(default_factory=list)  # the first and last of each run of times
    last_number: int = -2  # the position in the series of its latest time

    def add(self, number: int, time: str) -> None:
        self.count += 1
        if number == self.last_number + 1:
            self.stretches[-1][1], self.last_number = time, number
        elif len(self.stretches) < _MOST_STRETCHES:
            self.stretches.append([time, time])
            self.last_number = number

    @property
    def when(self) -> str:
        runs = [first if first == last else f"{first} to {last}" for first, last in self.stretches]
        return self.time if self.count == 1 else f"{count(self.count, 'time')}, {listing(runs)}"

    @property
    def words(self) -> str:
        """Why these times have no bounds."""
        cause, suspect, sentences = self.cause, self.first_suspect, [self.cause.headline]
        if cause.cure and cause.cure.allocate:
            wider = f" and --pseudo {100 * cause.pseudo:g}%" if cause.pseudo else ""
            sentences.append(f"They fit at all these times with --allocate{wider}.")
        elif cause.pseudo:
            sentences.append(f"The least --pseudo that fits at all these times is {100 * cause.pseudo:g}%.")
        elif suspect and cause.kind not in ("defaults", "network") and "*" not in suspect["element"]:
            place = f" ({Place(suspect['file'], suspect['line'])})" if suspect["file"] else ""
            hint = f"; {suspect['hint']}" if suspect["hint"] else ""
            sentences.append(f"At {self.time}, the first suspect is {address_of(suspect)}{place}{hint}.")
            sentences.append(self.implied or "")
        return " ".join(filter(None, sentences)) or "No single reading stands out."


class Contradictions:
    def __init__(self) -> None:
        self._found: dict[str, Recurring] = {}
        # By the time of each diagnosis: the key of its contradiction, and its suspects.
        self._diagnoses: dict[str, tuple[str, list[Record]]] = {}

    def add(self, number: int, summary: Record, details: Record) -> None:
        """Records a contradictory time. `number` is its position in the series."""
        time, cause = summary["time"], cause_from(details.get("cause"))
        if cause:
            # All the times that need a wider --pseudo are reported as one contradiction, with the widest
            # value. So are all the times that need --allocate, and all those with wrongly recorded phases.
            allocates = bool(cause.cure and cause.cure.allocate)
            is_shared = cause.kind == "phases" or cause.pseudo > 0 or allocates
            key = "allocate" if allocates else cause.kind if is_shared else time
            self._diagnoses[time] = key, summary["suspects"]
            if key in self._found:
                self._found[key].cause = max(self._found[key].cause, cause, key=attrgetter("pseudo"))
            elif is_shared or len(self._found) < _MOST_CONTRADICTIONS:
                first_suspect = next(iter(summary["suspects"]), None)
                self._found[key] = Recurring(time, cause, first_suspect, details.get("implied"))
        diagnosis = self._diagnoses.get(summary.get("same_as") or time)
        if diagnosis and diagnosis[0] in self._found:
            self._found[diagnosis[0]].add(number, time)

    def as_diagnosed(self, summary: Record) -> Record:
        """A time's summary. One that was not diagnosed itself gets the suspects of the time that was."""
        if "same_as" not in summary:
            return {"diagnosis": [], "suspects": []} | summary
        key, suspects = self._diagnoses[summary["same_as"]]
        headline = self._found[key].cause.headline if key in self._found else ""
        sentences = [headline, f"The contradiction of {summary['same_as']} recurs here."]
        names = (*Address._fields, "kind", "hint")  # the ranges and the places were those of the other time
        suspects = [{name: each[name] if name in names else None for name in each} for each in suspects]
        return summary | {"diagnosis": list(filter(None, sentences)), "suspects": suspects}

    def __iter__(self) -> Iterator[Recurring]:
        def rank(each: Recurring) -> tuple[int, int]:
            kind = each.cause.kind
            return _FIRST_KINDS.index(kind) if kind in _FIRST_KINDS else len(_FIRST_KINDS), -each.count

        return iter(sorted(self._found.values(), key=rank))

    def records(self) -> list[Record]:
        return [
            {"time": each.time, "cause": each.cause.kind, "text": each.words}
            | {"count": each.count, "stretches": each.stretches}
            for each in self
        ]


def address_of(record: Record) -> Address:
    return Address(*(record[name] for name in Address._fields))


def cause_record(cause: Cause) -> Record:
    """The cause as plain data, for the journal."""
    return vars(cause) | {"cure": _cure_record(cause.cure), "to_calibrate": _cure_record(cause.to_calibrate)}


def cause_from(record: Record | None) -> Cause | None:
    if not record:
        return None
    cure, to_calibrate = (_cure_from(record[name]) for name in ("cure", "to_calibrate"))
    faulty = tuple(Address(*each) for each in record["faulty"])
    return Cause(record["kind"], record["headline"], cure, faulty, to_calibrate)


def _cure_record(cure: Cure | None) -> Record | None:
    if not cure:
        return None
    return vars(cure) | {"rows": [(row.address, row.lower, row.upper) for row in cure.rows]}


def _cure_from(record: Record | None) -> Cure | None:
    if not record:
        return None
    rows = tuple(Measurement(Address(*address), lower, upper) for address, lower, upper in record["rows"])
    return replace(Cure(**record), phases=tuple(record["phases"]), rows=rows)
