"""A series in a few lines, for the terminal and for its report."""

from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VERDICTS, VIOLATED
from rdm_pyomo.report import plain
from rdm_pyomo.report.change import described
from rdm_pyomo.report.phrases import OF_MEANS
from rdm_pyomo.report.series.overview import CONTRADICTORY, EXTREMES, FAILED, STATES, UNITS, Overview, Summary
from rdm_pyomo.report.series.tallies import customer_records, place_name
from rdm_pyomo.wording import count, harmless, span

_TIMES_SHOWN, _PLACES_SHOWN, _SENTENCES_SHOWN = 5, 3, 10


def title(overview: Overview) -> str:
    bounds = "Guaranteed bounds" if overview.guaranteed else "Bounds, not guaranteed,"
    subject = overview.name + " after the change" * bool(overview.change)
    return f"{bounds} for {subject} at {overview.bounded:,} of {count(overview.total, 'time')}"


def facts(overview: Overview) -> str:
    return f"{overview.columns[0].first} to {overview.columns[-1].last}, method {overview.method}"


def state_counts(overview: Overview) -> list[str]:
    stop = "the run was interrupted" if overview.interrupted else "the time limit was reached"
    counts = [(overview.states[state], overview.describe(state)) for state in reversed(STATES)]
    counts += [
        (overview.set_aside, "suspects were set aside, so the bounds rest on the other rows (counted above)"),
        (
            overview.cut_short,
            "cut short by the time limit, so the bounds are valid but wider (counted above)",
        ),
        (overview.total - overview.done, f"not estimated, since {stop}"),
    ]
    return [f"{count(times, 'time')}: {meaning}" for times, meaning in counts if times]


def provisos(overview: Overview) -> list[str]:
    """Sentences that qualify the verdicts, such as that they are about means or rest on unstated values."""
    if not overview.bounded:
        return []
    return [*([OF_MEANS] if overview.of_means else []), *overview.hours.unstated(), *overview.caveat]


def change_sentences(overview: Overview) -> list[str]:
    if not (overview.change and overview.bounded):
        return []
    times = f"{overview.worsened:,} of the {count(overview.bounded, 'time')} with bounds"
    return [described(overview.change.rows), f"It makes a verdict worse at {times}."]


def range_text(name: str, lower: float, upper: float) -> str:
    return span(lower, upper, UNITS[name])


def extreme_text(name: str, found: Summary) -> str:
    bound = range_text(name, found["lower"], found["upper"])
    if name == "highest_loss":
        return bound
    return f"{bound}, {found['element']}" + (f" phase {found['phase']}" if found["phase"] else "")


def series_text(overview: Overview) -> str:
    lines = [title(overview), f"{facts(overview)}, {overview.seconds:.1f} s{_resumption(overview)}"]
    causes = [f"{each.words} ({each.when})" for each in overview.contradictions]
    lines += _block(f"No bounds, as the {STATES[CONTRADICTORY]}", causes[:_TIMES_SHOWN], len(causes))
    lines += _block("The change", change_sentences(overview), 0)
    lines.append("")
    for sentence in (*state_counts(overview), *provisos(overview)):
        lines += plain.wrapped(sentence)
    if overview.extremes:
        lines.append("")
    for name, label in EXTREMES.items():
        if found := overview.extremes.get(name):
            lines.append(f"  {label:<18} {extreme_text(name, found)}, at {found['time']}")
    lines += _block("Longest at risk, in hours", *_at_risk(overview))
    lines += _customers(overview)
    errors = [f"{each['time']}: {each['error']}" for each in overview.listed[FAILED][:_TIMES_SHOWN]]
    lines += _block(f"No bounds, as the {STATES[FAILED]}", errors, overview.states[FAILED])
    blamed = overview.wrong_meters
    lines += _block("Wrong meters", blamed.sentences(overview.done), len(blamed.summary()))
    for kind in ("warnings", "assumptions"):
        sentences = overview.sentences(kind)
        lines += _block(kind.capitalize(), sentences[:_SENTENCES_SHOWN], len(sentences))
    return "\n".join(map(harmless, lines))


def _resumption(overview: Overview) -> str:
    if overview.resumed:
        return f", going on after {count(overview.resumed, 'time')} of an earlier run"
    if overview.ignored_other_run:
        return ", started afresh: the folder's unfinished run has other input, options or program code"
    return ""


def _at_risk(overview: Overview) -> tuple[list[str], int]:
    records = [each for each in overview.hours.records() if each[VIOLATED] or each[UNDECIDED]]
    lines = [
        f"{place_name(each)}: {', '.join(f'{each[verdict]:,.4g} {verdict}' for verdict in VERDICTS)}"
        + (f"; rests on {each['rests_on']}" if each["rests_on"] else "")
        for each in records[:_PLACES_SHOWN]
    ]
    return lines, len(records)


def _customers(overview: Overview) -> list[str]:
    if not (overview.hours.total and (records := customer_records(overview.customers))):
        return []
    outside = sum(bool(each["hours_outside"]) for each in records)
    undecided = sum(bool(each["hours_undecided"] and not each["hours_outside"]) for each in records)
    surely, standard = "certainly" if overview.guaranteed else "apparently", overview.customers.standard
    if not (standard or outside or undecided):  # the verdicts have said as much
        return []
    lines = [
        f"Of {count(len(records), 'customer')}, {outside:,} {surely} went outside at some time, "
        f"{undecided:,} more may have, and {len(records) - outside - undecided:,} stayed within at every "
        "time that has bounds.",
        *overview.standard_notes(),
    ]
    return _block(f"Customers' voltages, against {standard.name if standard else 'the limits'}", lines, 0)


def _block(heading: str, shown: list[str], total: int) -> list[str]:
    rest = [f"  ... and {total - len(shown):,} more"] if total > len(shown) else []
    return ["", *plain.bullets(f"{heading}:", shown), *rest] if shown else []
