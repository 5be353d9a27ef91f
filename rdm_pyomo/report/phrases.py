"""The words and numbers that the terminal and the report have in common."""

import math
from collections import Counter
from collections.abc import Iterable
from statistics import fmean

from rdm_pyomo.analysis.diagnosis.diagnose import Suspect
from rdm_pyomo.analysis.placement.plan import Meter, Placement
from rdm_pyomo.analysis.shrinkage import Narrowed
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, Item, Verdicts
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import CLOSED, CONNECTED, UNITS, Address, Measurement
from rdm_pyomo.wording import count, span

CONTRADICTION = "The measurements are proved to contradict each other or the network."
SET_ASIDE = "Set aside, so the bounds hold only if all the other rows do"
OF_MEANS = (
    "Some readings are means over an interval, so these verdicts are about means. Within an interval, a "
    "voltage or a current may have passed a limit that its mean keeps."
)
SUSPECT_COLUMNS = ("suspect", "given", "kind", "widen by", "place")
PLACEMENT_COLUMNS = ("", "meter to add", "mean voltage width", "undecided")
_NOTABLE = 0.1  # of a width

Bound = tuple[Address, float, float]


def bound_span(address: Address, lower: float, upper: float) -> str:
    if address.quantity in (CLOSED, CONNECTED):
        return "0 or 1" if lower < upper else f"{lower:g}"
    return span(lower, upper, UNITS[address.quantity])


def item_span(item: Item) -> str:
    return span(item.lower, item.upper, "pu" if item.quantity == "v" else "%")


def item_name(item: Item) -> str:
    return f"{item.element} phase {item.phase}"


def verdict_name(verdict: str, guaranteed: bool) -> str:
    return verdict if verdict == UNDECIDED else f"{'certainly' if guaranteed else 'apparently'} {verdict}"


def title(outcome: Outcome) -> str:
    bounds = "Guaranteed bounds" if outcome.guaranteed else "Bounds, not guaranteed,"
    bounds += " after the change," * bool(outcome.before)
    return f"{bounds if outcome.box else 'Contradictory measurements'} for {outcome.problem.scenario.name}"


def run_facts(outcome: Outcome) -> str:
    method = outcome.method + " (not guaranteed)" * (not outcome.guaranteed)
    facts = f"method {method}, {count(len(outcome.rounds), 'round')}, {outcome.seconds:.1f} s"
    return facts + ", cut short" * (not outcome.complete)


def extremes(voltages: list[Item]) -> tuple[Item, Item]:
    """The voltages that may be the lowest and the highest."""
    return min(voltages, key=lambda item: item.lower), max(voltages, key=lambda item: item.upper)


def total_loss(outcome: Outcome) -> list[Bound]:
    """The bound of the loss in all the branches, if it was asked for."""
    return [bound for bound in _bounds_of(outcome, "loss") if bound[0].element == "circuit.all"]


def worst_unbalance(outcome: Outcome) -> list[Bound]:
    """The bounds of the buses' unbalance, if it was asked for. The one that may be highest comes first."""
    return sorted(_bounds_of(outcome, "unbalance"), key=lambda bound: -bound[2])


def derived_cells(outcome: Outcome, buses: int) -> list[tuple[str, str, str]]:
    """A name, a bound and a place, for the total loss and for the unbalance at the worst few buses."""
    return [
        *(("Total loss", bound_span(*bound), "all branches") for bound in total_loss(outcome)),
        *(("Unbalance", bound_span(*bound), bound[0].element) for bound in worst_unbalance(outcome)[:buses]),
    ]


def _bounds_of(outcome: Outcome, quantity: str) -> list[Bound]:
    numbers = [k for k, address in enumerate(outcome.wanted) if address.quantity == quantity]
    wanted, bounds = outcome.wanted, outcome.bounds
    return [(wanted[k], float(bounds.lo[k]), float(bounds.hi[k])) for k in numbers]


def voltage_widths(voltages: list[Item]) -> str:
    widths = [item.upper - item.lower for item in voltages]
    return f"{fmean(widths):.2g} pu on average, {max(widths):.2g} pu at most"


def limits_name(verdicts: Verdicts) -> str:
    return f"{verdicts.limits.v_min:g} to {verdicts.limits.v_max:g} pu"


def not_judged(verdicts: Verdicts) -> list[str]:
    parts = [f"{count(verdicts.unrated, 'line')} with no rating"] * bool(verdicts.unrated)
    parts += [f"{count(verdicts.unselected, 'item')} outside the selection"] * bool(verdicts.unselected)
    return [f"Not judged: {', and '.join(parts)}."] * bool(parts)


def rests_on(item: Item) -> str:
    return f"rests on {item.rests_on}" if item.rests_on else ""


def unstated(grounds: Iterable[str], noun: str = "verdict") -> list[str]:
    """A sentence on what nobody stated, from the `rests_on` of some verdicts of one kind."""
    counts = Counter(filter(None, grounds))
    if not counts:
        return []
    total, (commonest, _) = counts.total(), counts.most_common(1)[0]
    subject = f"{count(total, noun)} {'rests' if total == 1 else 'rest'}"
    if len(counts) == 1:
        return [f"{subject} on {commonest}, which nobody stated."]
    return [f"{subject} on something that nobody stated, such as {commonest}."]


def shrinkage_sentence(rows: list[Narrowed]) -> str:
    notable = sum(row.shrinkage >= _NOTABLE for row in rows)
    mean = fmean(row.shrinkage for row in rows)
    sentence = f"The {count(len(rows), 'load and generator power')} shrank by {mean:.0%} on average"
    if not notable:
        return f"{sentence}, and none by {_NOTABLE:.0%}."
    most = f"{rows[0].address}, by {rows[0].shrinkage:.0%}"
    return f"{sentence}, {notable:,} of them by {_NOTABLE:.0%} or more. Most of all: {most}."


def meter_name(meter: Meter) -> str:
    return " and ".join([str(meter[0]), *(address.quantity for address in meter[1:])])


def placement_cells(placement: Placement) -> list[tuple[str, ...]]:
    """The rows under `PLACEMENT_COLUMNS`: one for today's meters, and then one for each meter to add."""
    names = [("", "none"), *((str(k), meter_name(step.meter)) for k, step in enumerate(placement.steps, 1))]
    steps = zip(names, [placement.now, *placement.steps], strict=True)
    return [(*name, f"{step.width:.5f} pu", f"{step.undecided:,}") for name, step in steps]


def place_name(place: object) -> str:
    return "default" if place is None else str(place)


def row_cells(row: Measurement) -> tuple[str, str, str]:
    return str(row.address), bound_span(row.address, row.lower, row.upper), place_name(row.place)


def suspect_cells(suspect: Suspect) -> tuple[str, ...]:
    """The suspect's row under `SUSPECT_COLUMNS`."""
    name, given, place = row_cells(suspect.row)
    widening = f"{suspect.widening:.4g} {UNITS[suspect.row.address.quantity]}"
    return name, given, suspect.kind, widening if math.isfinite(suspect.widening) else "", place
