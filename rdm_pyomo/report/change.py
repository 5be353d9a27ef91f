"""What a change does to the verdicts: before and after, and which of them moved."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from rdm_pyomo.estimation.limits.verdicts import VERDICTS, Item, Verdicts, judge, tally
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import CLOSED, UNITS, Measurement
from rdm_pyomo.report import html, phrases, plain
from rdm_pyomo.report.tables import Row
from rdm_pyomo.wording import count

MOVED_COLUMNS = (
    *("element", "terminal", "phase", "quantity"),
    *("lower_before", "upper_before", "verdict_before", "lower", "upper", "verdict"),
)
_NO_SUPPLY = "no supply"
_SHOWN_IN_TEXT = 6


class Move(NamedTuple):
    """A voltage or a loading whose verdict the change has moved."""

    before: Item | None  # None if the change energises it
    after: Item

    @property
    def was(self) -> str:
        return self.before.verdict if self.before else _NO_SUPPLY

    @property
    def is_worse(self) -> bool:
        return VERDICTS.index(self.after.verdict) < (VERDICTS.index(self.was) if self.before else 2)


@dataclass(frozen=True)
class Comparison:
    """The verdicts before and after a change."""

    rows: tuple[Measurement, ...]  # of the change
    before: Verdicts
    after: Verdicts
    moves: list[Move]  # those for the worse first, and the most critical first among them


def compare(outcome: Outcome, after: Verdicts | None) -> Comparison | None:
    """Compare the verdicts `after` a change with those before it. None if the outcome has no change."""
    if not (outcome.before and outcome.change and after):
        return None
    before = judge(outcome.before, after.limits)
    earlier = {_key(item): item for item in before.items}
    moves = [Move(earlier.get(_key(item)), item) for item in after.items]
    moves = [move for move in moves if move.was != move.after.verdict]
    moves.sort(key=lambda move: (not move.is_worse, VERDICTS.index(move.after.verdict)))
    return Comparison(outcome.change.rows, before, after, moves)


def moved_rows(comparison: Comparison | None) -> Iterator[Row]:
    """The cells under `MOVED_COLUMNS`."""
    for move in comparison.moves if comparison else ():
        before, after = move
        was = (before.lower, before.upper) if before else (None, None)
        yield (*after[:4], *was, move.was, after.lower, after.upper, after.verdict)


def change_summary(comparison: Comparison) -> dict[str, Any]:
    """The entry `change` of summary.json."""
    before = comparison.before
    return {
        "rows": [
            {**row.address._asdict(), "lower": row.lower, "upper": row.upper} for row in comparison.rows
        ],
        "verdicts_before": {"voltage": tally(before.voltages), "loading": tally(before.loadings)},
        "moved": [dict(zip(MOVED_COLUMNS, row, strict=True)) for row in moved_rows(comparison)],
    }


def change_text(comparison: Comparison | None) -> Iterator[str]:
    """The lines of the terminal's section on the change; none if there is no change."""
    if not comparison:
        return
    yield "The change"
    yield from plain.wrapped(described(comparison.rows))
    yield from plain.table([("", "before", "after"), *_side_by_side(comparison)])
    yield from plain.wrapped(_moves_sentence(comparison))
    yield from plain.table([_move_cells(move) for move in comparison.moves[:_SHOWN_IN_TEXT]], "    ")


def change_html(comparison: Comparison | None) -> Iterator[str]:
    """The report's section on the change; nothing if there is no change."""
    if not comparison:
        return
    yield html.paragraph(f"{described(comparison.rows)} The rest of this report is of the state after it.")
    yield html.table(("", "before", "after"), _side_by_side(comparison))
    yield f"<h3>Verdicts that moved</h3>{html.paragraph(_moves_sentence(comparison))}"
    columns, shown = ("item", "verdict", "bound before", "bound after"), 2 * html.SHOWN
    if cells := [_move_cells(move) for move in comparison.moves[: shown + html.LISTED]]:
        yield html.table(columns, cells[:shown])
        yield html.more(columns, cells[shown:], len(comparison.moves) - shown, "summary.json")


def _key(item: Item) -> tuple[str, str]:
    """A branch has one loading, whichever of its conductors is the most loaded."""
    return item.element, item.phase if item.quantity == "v" else ""


def described(rows: tuple[Measurement, ...]) -> str:
    """A sentence that says what the rows of a change do."""
    parts = []
    for row in rows[: html.SHOWN * 2]:
        element, _, _, quantity = row.address
        low, high = f"{row.lower:.6g}", f"{row.upper:.6g}"
        value = f"{low if low == high else f'{low} to {high}'} {UNITS[quantity]}".strip()
        if quantity == CLOSED:
            parts.append(f"{element} is {'closed' if row.lower else 'opened'}")
        else:
            parts.append(f"{row.address} {'changes by' if element.startswith('bus.') else 'becomes'} {value}")
    if left_out := len(rows) - len(parts):
        parts.append(f"and {count(left_out, 'more row')}")
    return f"{'; '.join(parts)}."


def _side_by_side(comparison: Comparison) -> Iterator[tuple[str, ...]]:
    both = comparison.before, comparison.after
    if all(each.voltages for each in both):
        extremes = zip(*(phrases.extremes(each.voltages) for each in both), strict=True)
        for name, items in zip(("Lowest voltage", "Highest voltage"), extremes, strict=True):
            yield (name, *map(_named_span, items))
        yield ("Voltages", *(_counts(each.voltages) for each in both))
    if all(each.loadings for each in both):
        highest = (max(each.loadings, key=lambda item: item.upper) for each in both)
        yield ("Highest loading", *map(_named_span, highest))
        yield ("Loadings", *(_counts(each.loadings) for each in both))


def _named_span(item: Item) -> str:
    return f"{phrases.item_span(item)}, {item.element} {item.phase}"


def _counts(items: list[Item]) -> str:
    return ", ".join(f"{number:,} {verdict}" for verdict, number in tally(items).items() if number)


def _moves_sentence(comparison: Comparison) -> str:
    if not (moves := comparison.moves):
        return "No verdict moved."
    worse = sum(move.is_worse for move in moves)
    return f"{count(len(moves), 'verdict')} moved, {worse:,} for the worse."


def _move_cells(move: Move) -> tuple[str, ...]:
    before, after = move
    name = phrases.item_name(after) if after.quantity == "v" else f"{after.element} loading"
    was = phrases.item_span(before) if before else ""
    return name, f"{move.was}, then {after.verdict}", was, phrases.item_span(after)
