"""What the terminal and the report say of a capacity study."""

import math
from collections.abc import Iterator

from rdm_pyomo.analysis.capacity import results
from rdm_pyomo.analysis.capacity.flows import LARGEST_KW
from rdm_pyomo.analysis.capacity.limits import Limit
from rdm_pyomo.analysis.capacity.results import CapacityStudy, SiteCapacity
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VIOLATED
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.report import plain
from rdm_pyomo.report.network import caveat
from rdm_pyomo.wording import count, harmless, listing

_SHOWN_IN_TEXT = 12
_SIDES = {"v_max": "too high", "v_min": "too low", "rating": "overloaded"}
_ENDS = {
    results.NO_LIMIT: f"no limit is reached up to {LARGEST_KW / 1000:g} MW",
    results.NOT_PROVED: "no power flow is proved beyond this",
    results.NO_SUPPLY: "it has no supply in some states of the switches",
    results.CUT_SHORT: "the proof was not finished",
}


def title(study: CapacityStudy) -> str:
    return f"Safe capacity for new {study.plan.kind} on {study.scenario.name}"


def facts(study: CapacityStudy) -> str:
    limits, kinds = study.scenario.limits, study.plan.limits
    kept = [f"voltages from {limits.v_min:g} to {limits.v_max:g} pu"] * (kinds != "loading")
    kept += ["ratings"] * (kinds != "voltage")
    parts = [count(len(study.least), "site") + " together" * study.plan.together]
    parts += [count(len(study.times), "time")] * bool(study.scenario.series)
    parts += [f"keeping {' and '.join(kept)}", f"{study.seconds:.1f} s"]
    return ", ".join(parts + ["cut short"] * (not study.complete))


def kw_text(kw: float | None) -> str:
    """Rounded down to four figures, so that what is shown is safe too."""
    if not kw:
        return "" if kw is None else "0"
    decimals = min(max(3 - math.floor(math.log10(kw)), 0), 3)
    return f"{round(kw * 1000) // 10 ** (3 - decimals) / 10**decimals:,.{decimals}f}"


def site_name(capacity: SiteCapacity) -> str:
    site = capacity.site
    return site.element if site.phase == "total" else f"{site.element} phase {site.phase}"


def limit_name(limit: Limit) -> str:
    return f"{limit.address.element} phase {limit.address.phase} {_SIDES[limit.side]}"


def table(study: CapacityStudy) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row for each site. Sites together share one row.

    The site with the least capacity comes first, and those that were not tried for want of time come last.
    """
    least = sorted(study.least, key=lambda pair: (pair[1].is_untried, pair[1].safe_kw, pair[1].others_kw))
    is_series, rows = bool(study.scenario.series), []
    for time, each in least[:1] if study.plan.together else least:
        name = f"each of {count(len(least), 'site')}" if study.plan.together else site_name(each)
        cells = [name, kw_text(each.safe_kw), kw_text(each.likely_kw), what_binds(each)]
        if study.broken:
            which = limit_name(each.others_limit) if each.others_limit else "the proof ends before any limit"
            cells += [kw_text(each.others_kw), which]
        rows.append(cells + [time] * is_series)
    headings = ["site", "least safe kW" if is_series else "safe kW", "likely kW", "what binds"]
    return headings + ["other limits' kW", "which"] * bool(study.broken) + ["at"] * is_series, rows


def what_binds(capacity: SiteCapacity) -> str:
    if not capacity.limit:
        return _ENDS[capacity.status]
    return limit_name(capacity.limit) + {
        results.VIOLATED_ALREADY: " already",
        results.UNDECIDED_ALREADY: " perhaps already",
    }.get(capacity.status, "")


def explanation(study: CapacityStudy) -> list[str]:
    sentences = [
        "Every size up to the safe one is proved to keep the limits, in every state that the readings allow. "
        "The likely size is the point estimate's, and is not guaranteed. The gap between them is about what "
        "better metering could gain."
    ]
    defaulted = {element_name(line) for line in study.scenario.network.lines if line.amps_is_default}
    limits = [each.others_limit for sites in study.times.values() for each in sites] + list(study.broken)
    if unstated := dict.fromkeys(x.address.element for x in limits if x and x.address.element in defaulted):
        sentences.append(
            f"The rating of {listing(unstated)} is OpenDSS's default, which nobody stated. State it with "
            "normamps, or use --limits voltage."
        )
    return sentences + caveat(study.scenario)


def broken_limits(study: CapacityStudy) -> list[str]:
    """The limits that are not proved to hold even with nothing new, and what follows from that."""
    sentences, when = [], " at some times" * bool(study.scenario.series)
    for verdict, claim in ((VIOLATED, "Certainly violated"), (UNDECIDED, "Undecided")):
        if names := [limit_name(limit) for limit in study.broken if study.broken[limit] == verdict]:
            sentences.append(f"{claim}{when}, before anything is added: {listing(names)}.")
    if sentences:
        sentences.append(
            "So no size is proved safe. The figure for the other limits leaves these limits out. New power "
            "may make them better or worse."
        )
    return sentences


def problems(study: CapacityStudy) -> list[str]:
    """The warnings, and the times that have no results."""
    sentences = list(study.warnings)
    if study.contradictory:
        sentences.append(
            f"The readings contradict each other at {listing(study.contradictory)}. "
            "Run the command solve to find out why."
        )
    causes = dict.fromkeys(study.failed.values())
    times = {cause: [time for time in study.failed if study.failed[time] == cause] for cause in causes}
    return sentences + [f"No result at {listing(own)}: {cause}" for cause, own in times.items()]


def summary_text(study: CapacityStudy) -> str:
    blocks = [[harmless(f"{title(study)}: {facts(study)}")], list(_figures(study))]
    for heading, sentences in (
        ("Limits that do not hold for certain", broken_limits(study)),
        ("Assumptions", study.assumptions),
        ("Warnings", problems(study)),
    ):
        blocks.append(list(plain.bullets(heading, sentences)))
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _figures(study: CapacityStudy) -> Iterator[str]:
    headings, rows = table(study)
    if not rows:
        return
    yield from plain.table([headings, *rows[:_SHOWN_IN_TEXT]])
    if len(rows) > _SHOWN_IN_TEXT:
        yield f"  and {count(len(rows) - _SHOWN_IN_TEXT, 'more site')}"
    yield ""
    for sentence in explanation(study):
        yield from plain.wrapped(sentence)
