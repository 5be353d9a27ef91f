"""The few pieces of SVG that the plots are made of. They use no styles or ids, so they embed anywhere."""

import html
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VIOLATED, WITHIN
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.wording import harmless

WIDTH, LEFT, RIGHT, TOP = 920, 64, 896, 60
INK, MUTED, GRID, ACCENT = "#1f2937", "#6b7280", "#e5e7eb", "#2563eb"
COLOURS = {VIOLATED: "#d92d20", UNDECIDED: "#e59500", WITHIN: "#3f9b76"}
MAX_HOVERS = 400  # marks that have a tooltip, in one plot
_MAX_SHAPES = 4000  # in one path
_INDENT = 5.0
_LETTER = 6.6  # about the width of one, in pixels


@dataclass(frozen=True)
class Figure:
    """A plot. A notebook shows it; `svg` is its text."""

    svg: str = field(repr=False)

    def _repr_svg_(self) -> str:
        return self.svg

    def save(self, path: str | os.PathLike[str]) -> None:
        if Path(path).suffix.lower() != ".svg":
            raise InputError(f"{path}: a plot is saved as SVG, so its name must end in .svg")
        with replacing(Path(path)) as stream:
            stream.write(self.svg)


def drawn(plots: Mapping[str, tuple[Callable[..., Figure | None], str]], kind: str, subject: Any) -> Figure:
    """The plot of this kind. `plots` gives the function that draws each kind, and what that needs."""
    if kind not in plots:
        raise InputError(f"unknown plot '{kind}'; use one of {', '.join(plots)}")
    draw, needs = plots[kind]
    if picture := draw(subject):
        return picture
    raise InputError(f"the {kind} plot needs {needs}, which this result lacks")


def escaped(text: object) -> str:
    return html.escape(harmless(text))


def tag(name: str, content: str = "", **attributes: Any) -> str:
    """`content` is markup. An underscore in an attribute's name stands for a hyphen."""
    pairs = "".join(
        f' {key.replace("_", "-")}="{round(value, 2) if isinstance(value, float) else value}"'
        for key, value in attributes.items()
    )
    return f"<{name}{pairs}>{content}</{name}>" if content else f"<{name}{pairs}/>"


def text(x: float, y: float, words: object, anchor: str = "start", fill: str = MUTED, **more: Any) -> str:
    return tag("text", escaped(words), x=x, y=y, text_anchor=anchor, fill=fill, **more)


def callout(x: float, y: float, words: str, fill: str = INK) -> str:
    """A label that stays legible over other marks, and inside the picture."""
    words = shortened(words, 60)
    half = _LETTER * len(words) / 2
    x = min(max(x, LEFT + half), RIGHT - half)
    return text(x, y, words, "middle", fill, stroke="#fff", stroke_width=3, paint_order="stroke")


def shortened(words: str, most: int) -> str:
    return words if len(words) <= most else f"{words[: most // 2]}…{words[-(most // 2 - 1) :]}"


def tooltip(words: object) -> str:
    return tag("title", escaped(words))


def line(x1: float, y1: float, x2: float, y2: float, stroke: str = GRID, **more: Any) -> str:
    return tag("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=stroke, **more)


def figure(
    title: str, height: float, marks: Iterable[str], legend: dict[str, str], guaranteed: bool
) -> Figure:
    """A whole plot. `legend` gives each label's colour."""
    title += " (not guaranteed)" * (not guaranteed)
    parts = [tag("rect", width=WIDTH, height=height, fill="#fff"), *marks]
    parts.append(text(_INDENT, 22, shortened(title, 100), fill=INK, font_size=15, font_weight=600))
    x = _INDENT
    for label, colour in legend.items():
        parts += [tag("rect", x=x, y=35, width=11, height=11, rx=2, fill=colour), text(x + 16, 45, label)]
        x += 32 + _LETTER * len(label)
    return Figure(
        tag(
            "svg",
            "".join(parts),
            xmlns="http://www.w3.org/2000/svg",
            viewBox=f"0 0 {WIDTH} {height:g}",
            width=WIDTH,
            height=height,
            role="img",
            aria_label=escaped(title),
            font_family="system-ui, Segoe UI, Helvetica, Arial, sans-serif",
            font_size=12,
        )
    )


@dataclass(frozen=True)
class Axis:
    """Takes values from `low` to `high` to pixels from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: Any) -> Any:
        share = (np.clip(value, self.low, self.high) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)

    def ticks(self) -> Iterator[tuple[float, str]]:
        """Round values, as their pixels and labels."""
        rough = (self.high - self.low) / 9
        power = math.floor(math.log10(rough))
        step = next(size * 10.0**power for size in (1, 2, 5, 10) if size * 10.0**power >= rough)
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        for k in range(math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9) + 1):
            yield self(k * step), f"{k * step:.{decimals}f}"


def x_grid(axis: Axis, top: float, bottom: float, label: str) -> Iterator[str]:
    for x, value in axis.ticks():
        yield line(x, top, x, bottom) + text(x, bottom + 16, value, "middle")
    yield text((axis.start + axis.end) / 2, bottom + 36, label, "middle")


def y_grid(axis: Axis, label: str) -> Iterator[str]:
    for y, value in axis.ticks():
        yield line(LEFT, y, RIGHT, y) + text(LEFT - 8, y + 4, value, "end")
    yield text(-(axis.start + axis.end) / 2, 16, label, "middle", transform="rotate(-90)")


def path(template: str, shapes: Floats, **attributes: Any) -> str:
    """One element for any number of shapes, each a row of pixels that fills in the template.

    Where there are too many, they go on a coarser grid, on which neighbours become one.
    """
    step = 0.1
    keys = np.random.default_rng(0).random(shapes.shape[1])  # counting rows by a key is ten times as fast
    while len(np.unique(np.round(shapes / step) @ keys)) > _MAX_SHAPES:
        step = max(1.0, step * 1.5)
    distinct = np.unique(np.round(shapes / step), axis=0)
    rows = np.round(distinct * step, 1).tolist()
    return tag(
        "path", d="".join(template.format(*(f"{value:g}" for value in row)) for row in rows), **attributes
    )
