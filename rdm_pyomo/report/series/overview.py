"""The summary of a whole series. It is gathered time by time, without keeping each time's own results."""

from collections import Counter
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from rdm_pyomo.analysis.compliance.customers import Customers, CustomerVoltage
from rdm_pyomo.analysis.compliance.standards import Standard
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VERDICTS, VIOLATED, WITHIN, Item
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.change import Change
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.report.meters import Record
from rdm_pyomo.report.network import caveat
from rdm_pyomo.report.phrases import total_loss, worst_unbalance
from rdm_pyomo.report.series.contradictions import Contradictions, address_of
from rdm_pyomo.report.series.tallies import Hours, coverage_records
from rdm_pyomo.report.series.timeline import Timeline
from rdm_pyomo.wording import count

CONTRADICTORY, FAILED, UNJUDGED = "contradictory", "failed", "unjudged"
#: what can be said of a time, worst first
STATES = {
    CONTRADICTORY: "measurements contradict",
    FAILED: "estimate failed",
    VIOLATED: "a limit is certainly violated",
    UNDECIDED: "a limit is undecided",
    WITHIN: "certainly within limits",
    UNJUDGED: "no limit applies",
}
EXTREMES = {
    "lowest_voltage": "Lowest voltage",
    "highest_voltage": "Highest voltage",
    "highest_loading": "Highest loading",
    "highest_unbalance": "Highest unbalance",
    "highest_loss": "Highest total loss",
}
UNITS = dict(zip(EXTREMES, ("pu", "pu", "%", "%", "kW"), strict=True))
_SENTENCES = ("assumptions", "warnings")
_MOST_COLUMNS, _MOST_LISTED, _MOST_SENTENCES, _MOST_SUSPECTS = 400, 100, 50, 5

Summary = dict[str, Any]


@dataclass
class Column:
    """Neighbouring times that share a place in the charts."""

    first: str
    start: float  # with `end`, in seconds on the timeline
    end: float = 0.0
    last: str = ""
    states: Counter[str] = field(default_factory=Counter)
    #: for each extreme, such as the lowest voltage, the range that covers it at all these times
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)


class Overview:
    def __init__(
        self, scenario: Scenario, method: str, standard: Standard | None = None, change: Change | None = None
    ) -> None:
        assert scenario.series
        self.name, self.limits, self.total = scenario.name, scenario.limits, len(scenario.series.times)
        self.method, self.guaranteed = method, METHODS[method].guaranteed
        self.resumed, self.seconds = 0, 0.0  # the times taken from an earlier run, and this run's length
        self.ignored_other_run = False  # whether the folder has an unfinished run that this one cannot resume
        self.is_resumable = self.interrupted = False  # whether it stopped early, and whether on Ctrl-C
        self.change, self.worsened = change, 0  # the times at which the change makes some verdict worse
        self.of_means = False  # whether any time's readings are means over an interval
        self.customers, self.contradictions = Customers(standard, scenario.limits), Contradictions()
        self.caveat = caveat(scenario.at(scenario.series.times[0]))
        self.states: Counter[str] = Counter()
        self.columns: list[Column] = []
        self.timeline, self.hours = Timeline(scenario.series.times), Hours()
        self.coverage = coverage_records(scenario.series.coverage)
        #: the worst of each extreme, with its time
        self.extremes: dict[str, Summary] = {}
        #: the first times of each state that needs attention
        self.listed: dict[str, list[Summary]] = {state: [] for state in (FAILED, VIOLATED, UNDECIDED)}
        self.set_aside = self.cut_short = self._rounds = 0
        self._sentences: dict[str, Counter[str]] = {kind: Counter() for kind in _SENTENCES}
        self._unlisted: set[str] = set()
        self.wrong_meters, self._tolerate = Record(), scenario.tolerate
        self._named: Counter[Address] = Counter()
        self._named_first: Counter[Address] = Counter()

    def add(self, summary: Summary, details: Summary | None = None) -> None:
        """Take in the next time."""
        state, details = state_of(summary), details or {}
        start, end = self.timeline.stretch(self.done)
        if not self.columns or start >= self.columns[-1].start + self.timeline.span / _MOST_COLUMNS:
            self.columns.append(Column(summary["time"], start))
        if state == CONTRADICTORY:
            self.contradictions.add(self.done, summary, details)
            summary = self.contradictions.as_diagnosed(summary)
        self.hours.add(details.get("places", []), end - start)
        supplies = {name: CustomerVoltage(*each) for name, each in details.get("supplies", {}).items()}
        self.customers.add(supplies, start, end - start)
        self.of_means |= details.get("of_means", False)
        self.worsened += bool(summary.get("verdicts_worse"))
        self.states[state] += 1
        self.columns[-1].last, self.columns[-1].end = summary["time"], end
        self.columns[-1].states[state] += 1
        if state in self.listed and len(self.listed[state]) < _MOST_LISTED:
            self.listed[state].append(summary)
        self._rounds = max(self._rounds, summary.get("rounds", 0))
        self.cut_short += not summary.get("complete", True)
        self.set_aside += bool(summary.get("set_aside"))
        for name in EXTREMES.keys() & summary.keys():
            band = details.get("bands", {}).get(name) or (summary[name]["lower"], summary[name]["upper"])
            self._add_extreme(name, {"time": summary["time"]} | summary[name], *band)
        for kind, seen in self._sentences.items():
            for sentence in dict.fromkeys(summary.get(kind, ())):
                if sentence in seen or len(seen) < _MOST_SENTENCES:
                    seen[sentence] += 1
                else:
                    self._unlisted.add(kind)
        self.wrong_meters.add(summary.get("wrong_meters", []))
        suspects = [address_of(suspect) for suspect in summary.get("suspects", ())]
        self._named.update(dict.fromkeys(suspects, 1))
        self._named_first.update(suspects[:1])

    def _add_extreme(self, name: str, new: Summary, lower: float, upper: float) -> None:
        ranges = self.columns[-1].ranges
        least, most = ranges.get(name, (lower, upper))
        ranges[name] = min(least, lower), max(most, upper)
        pick, end = _direction(name)
        self.extremes[name] = pick(self.extremes.get(name, new), new, key=lambda each: each[end])

    @property
    def status(self) -> str:
        return next((state for state in (CONTRADICTORY, FAILED) if self.states[state]), "ok")

    @property
    def done(self) -> int:
        return self.states.total()

    @property
    def bounded(self) -> int:
        return self.done - self.states[CONTRADICTORY] - self.states[FAILED]

    def describe(self, state: str) -> str:
        return STATES[state] if self.guaranteed else STATES[state].replace("certainly", "apparently")

    def sentences(self, kind: str) -> list[str]:
        """The assumptions or the warnings. One that does not apply to every time says so."""
        found = [
            sentence
            if self._is_common(kind, sentence)
            else f"At {times:,} of {count(self.done, 'time')}: {sentence}"
            for sentence, times in self._sentences[kind].items()
        ]
        return found + [f"Some times have more {kind}; summary.json lists them."] * (kind in self._unlisted)

    def _is_common(self, kind: str, sentence: str) -> bool:
        return self._sentences[kind][sentence] == self.done - self.states[FAILED]

    def published(self, summary: Summary) -> Summary:
        """A time's summary as summary.json lists it: without the sentences that all the times share."""
        if summary["status"] == CONTRADICTORY:
            summary = self.contradictions.as_diagnosed(summary)
        return summary | {
            kind: [sentence for sentence in summary[kind] if not self._is_common(kind, sentence)]
            for kind in _SENTENCES
            if kind in summary
        }

    def standard_notes(self) -> list[str]:
        """The standard that the customers are judged against, and what these data cannot show of it."""
        if not (standard := self.customers.standard):
            return []
        cannot_show = standard.cannot_show(self.timeline.step, 3600 * self.hours.total, self.of_means)
        return [f"{standard.name}: {standard.rule}", *cannot_show]

    def suspects(self) -> list[Summary]:
        """The suspect readings that most often rank first, with how often each is first and is named."""
        ranked = sorted(self._named, key=lambda address: (-self._named_first[address], -self._named[address]))
        return [
            address._asdict() | {"times_first": self._named_first[address], "times": self._named[address]}
            for address in ranked[:_MOST_SUSPECTS]
        ]

    def summary(self) -> Summary:
        """All of summary.json but the list of times."""
        counts = {"ok": self.bounded} | {state: self.states[state] for state in (CONTRADICTORY, FAILED)}
        if self.done < self.total:
            counts["unfinished"] = self.total - self.done
        tolerance = {"tolerate": self._tolerate, "wrong_meters": self.wrong_meters.summary()}
        standard = self.customers.standard
        return {
            "scenario": self.name,
            "status": self.status,
            "method": self.method,
            "guaranteed": self.guaranteed,
            "complete": not (self.is_resumable or self.cut_short or self.states[FAILED]),
            "rounds": self._rounds,
            "seconds": round(self.seconds, 3),
            "counts": counts,
            "resumed": self.resumed,
            **{name: self.extremes[name] for name in EXTREMES if name in self.extremes},
            **{kind: self.sentences(kind) for kind in _SENTENCES},
            "diagnosis": [each.words for each in self.contradictions],
            "contradictions": self.contradictions.records(),
            "suspects": self.suspects(),
            **(tolerance if self._tolerate else {}),
            **({"change": self._change_summary(self.change)} if self.change else {}),
            "of_means": self.of_means,
            **({"standard": standard.name, "standard_notes": self.standard_notes()} if standard else {}),
            "hours": self.hours.records(),
            "coverage": self.coverage,
        }

    def _change_summary(self, change: Change) -> Summary:
        rows = [row.address._asdict() | {"lower": row.lower, "upper": row.upper} for row in change.rows]
        return {"rows": rows, "times_worse": self.worsened}


def extremes_of(voltages: list[Item], loadings: list[Item]) -> tuple[Summary, Summary]:
    """For each extreme, such as the lowest voltage: the bound that reaches furthest, and the extreme's band.

    The band is the range in which the extreme itself must lie. Both are needed, because a wide bound may
    reach furthest while a narrow one is certainly beyond a limit.
    """
    found, bands = {}, {}
    for name, items in zip(EXTREMES, (voltages, voltages, loadings), strict=False):
        if items:
            pick, end = _direction(name)
            furthest = pick(items, key=attrgetter(end))
            found[name] = {part: getattr(furthest, part) for part in ("element", "phase", "lower", "upper")}
            bands[name] = [pick(each.lower for each in items), pick(each.upper for each in items)]
    return found, bands


def derived_extremes(outcome: Outcome) -> Summary:
    """The worst unbalance and the total loss, where they were asked for."""
    found = {"highest_unbalance": worst_unbalance(outcome)[:1], "highest_loss": total_loss(outcome)}
    return {
        name: {"element": address.element, "phase": address.phase, "lower": lower, "upper": upper}
        for name, bounds in found.items()
        for address, lower, upper in bounds
    }


def _direction(extreme: str) -> tuple[Any, str]:
    return (min, "lower") if extreme == "lowest_voltage" else (max, "upper")


def state_of(summary: Summary) -> str:
    if summary["status"] in (CONTRADICTORY, FAILED):
        return str(summary["status"])
    return next((verdict for verdict in VERDICTS if summary["verdicts"][verdict]), UNJUDGED)
