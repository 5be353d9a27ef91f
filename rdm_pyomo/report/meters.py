"""Which meters a run with `--tolerate` proved wrong or suspects, as table rows and sentences."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.problem.meters import Meter, meters_in
from rdm_pyomo.wording import count, listing

WRONG, SUSPECTED = "wrong", "suspected"
METER_COLUMNS = (*Meter._fields, "status")
_MOST_NAMED = 10


def meter_rows(findings: Findings) -> list[tuple[Any, ...]]:
    """The cells under `METER_COLUMNS`."""
    if not (blame := findings.outcome.blame):
        return []
    return [(*m, WRONG) for m in blame.wrong] + [(*m, SUSPECTED) for m in blame.suspected]


def meter_findings(findings: Findings) -> list[str]:
    return list(_sentences(findings))


def _sentences(findings: Findings) -> Iterator[str]:
    if not (blame := findings.outcome.blame):
        return
    total = len(meters_in(findings.outcome.problem.doubted))
    if total <= blame.most:
        yield "No meter is left to narrow the bounds."
    else:
        verb = "is" if blame.most == 1 else "are"
        yield f"The bounds hold even if any {blame.most:,} of the {total:,} meters {verb} wrong."
    if blame.wrong:
        yield f"Proved wrong: {listing(blame.wrong)}."
    if blame.suspected:
        fewest, too = len(blame.excuses[0]) - len(blame.wrong), " too" * bool(blame.wrong)
        yield f"At least {fewest} of these must be wrong{too}: {listing(blame.suspected)}."
    if not blame.excuses[0]:
        yield "No meter is proved wrong."
    if findings.point and findings.point.without:
        yield f"The point estimate does without {listing(findings.point.without)}."


class Record:
    """How often each meter is blamed in a series."""

    def __init__(self) -> None:
        self._times: dict[str, Counter[Meter]] = {WRONG: Counter(), SUSPECTED: Counter()}

    def add(self, blamed: list[dict[str, Any]]) -> None:
        """Of one time, as its summary has them."""
        for each in blamed:
            self._times[each["status"]][Meter(*(each[name] for name in Meter._fields))] += 1

    def summary(self) -> list[dict[str, Any]]:
        return [
            meter._asdict() | {f"times_{status}": times[meter] for status, times in self._times.items()}
            for meter in self._ranked()
        ]

    def sentences(self, total: int) -> list[str]:
        names = {WRONG: "proved wrong", SUSPECTED: "among the suspects"}
        sentences = []
        for meter in self._ranked()[:_MOST_NAMED]:
            said = [
                f"{names[status]} at {times[meter]:,}"
                for status, times in self._times.items()
                if times[meter]
            ]
            sentences.append(f"{meter}: {' and '.join(said)} of {count(total, 'time')}")
        return sentences

    def _ranked(self) -> list[Meter]:
        """The most often blamed first; a proof counts double."""
        wrong, suspected = self._times.values()
        return [meter for meter, _ in (wrong + wrong + suspected).most_common()]
