"""The pieces of HTML that reports are made of. All text is escaped."""

from collections.abc import Iterable, Sequence
from importlib import resources

from rdm_pyomo.report.plots.svg import Figure, escaped
from rdm_pyomo.wording import count

SHOWN, LISTED = 5, 300  # rows in view, and rows behind a click
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
"""


class Markup(str):
    """A cell that is HTML already. All other text is escaped."""


def document(title: str, facts: str, sections: Iterable[str]) -> str:
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return (
        f"{_HEAD}<title>{escaped(title)}</title><style>\n{style}</style></head><body><main>\n"
        f"<h1>{escaped(title)}</h1>{note(facts)}\n{''.join(sections)}</main></body></html>\n"
    )


def section(title: str, parts: Iterable[str], kind: str = "plain") -> str:
    content = "".join(parts)
    return f'<section class="{kind}"><h2>{title}</h2>{content}</section>\n' if content else ""


def plot(figure: Figure | None) -> list[str]:
    return [figure.svg] if figure else []


def paragraph(sentence: str) -> str:
    return f"<p>{escaped(sentence)}</p>"


def note(sentence: str) -> str:
    return f'<p class="note">{escaped(sentence)}</p>'


def bullets(sentences: list[str]) -> list[str]:
    return [f"<ul>{''.join(f'<li>{escaped(each)}</li>' for each in sentences)}</ul>"] if sentences else []


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(
        "<tr>" + "".join(f"<td>{c if isinstance(c, Markup) else escaped(c)}</td>" for c in row) + "</tr>"
        for row in rows
    )
    return f"<table><tr>{''.join(f'<th>{column}</th>' for column in columns)}</tr>{body}</table>"


def more(columns: Sequence[str], rows: Sequence[Sequence[object]], total: int, file: str) -> str:
    """Rows behind a click. The file has those that do not fit."""
    if not rows:
        return ""
    label = count(total, "row") if len(rows) == total else f"{len(rows)} of {total:,} rows ({file} has all)"
    return f"<details><summary>Show {label}</summary>{table(columns, rows)}</details>"
