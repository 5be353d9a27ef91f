"""The counterparts of the paper's Figs. 2 and 4, both of a study's first sample."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from rdm_pyomo.analysis.study.run import Study, Tally
from rdm_pyomo.analysis.study.scores import PHASES
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError, import_extra
from rdm_pyomo.report.study.tables import FIG_2, FIG_4, PICTURES

# Okabe and Ito's colours, with dashes and markers that tell the methods apart in grey too.
_LINES = {
    "rdm": ("#0072B2", "-", "o"),
    "paper": ("#009E73", (0, (4, 1.5)), "s"),
    "icp": ("#E69F00", (0, (5, 1.2, 1, 1.2)), "^"),
    "mko": ("#CC79A7", (0, (2, 1)), "v"),
    "opt": ("#D55E00", (0, (1, 1)), "x"),
}
_STYLE = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.0,
    "lines.markersize": 3,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 300,
}
_PAGE_WIDTH = 7.16  # inches: two columns of an IEEE page
_BUS_LABELS = 12
_LEAP = 0.25  # of the profile's range
_LOG_SPREAD = 20  # widths that differ by more than this factor need a logarithmic axis


def draw_figures(study: Study) -> dict[str, bytes]:
    """The pictures by file name. Raises InputError, with a hint, if matplotlib is missing."""
    matplotlib = import_extra("matplotlib", "figures", "drawing the figures")
    from matplotlib.figure import Figure

    tallies = [tally for tally in study.tallies if tally.scores[0].profile]
    pictures = {}
    with matplotlib.rc_context(_STYLE):
        for name, draw in {FIG_2: _voltages, FIG_4: _rounds}.items() if tallies else ():
            figure = Figure(layout="constrained")
            draw(figure, tallies)
            handles, labels = figure.axes[0].get_legend_handles_labels()
            figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), handlelength=2.6)
            for suffix in PICTURES:
                figure.savefig(picture := io.BytesIO(), format=suffix)
                pictures[f"{name}.{suffix}"] = picture.getvalue()
    return pictures


def write_figures(folder: Path, pictures: dict[str, bytes]) -> None:
    for name, picture in pictures.items():
        draft = folder / f".{name}.part"
        try:
            draft.write_bytes(picture)
            draft.replace(folder / name)
        except OSError as error:
            raise InputError(f"{folder / name}: cannot write it: {error.strerror or error}") from None


def _line(tally: Tally) -> dict[str, Any]:
    colour, dashes, _ = _LINES[tally.method]
    return {"color": colour, "linestyle": dashes, "zorder": 1.9 if tally.method == "rdm" else 1.8}


def _plain(value: float, _: object) -> str:
    return f"{value:g}".replace("-", "−")


def _voltages(figure: Any, tallies: list[Tally]) -> None:
    """The bounds are thin beside the voltage drop, so the right column shows them about the truth."""
    profile = tallies[0].scores[0].profile
    phases = [phase for phase in PHASES if any(bound.phase == phase for bound in profile)]
    figure.set_size_inches(_PAGE_WIDTH, 0.6 + 1.75 * len(phases))
    grid = figure.subplots(len(phases), 2, squeeze=False)
    widths = [tally.scores[0].measures["voltage_width"] for tally in tallies]
    for letter, phase, (level, about) in zip("abc", phases, grid, strict=False):
        buses = [bound.bus for bound in profile if bound.phase == phase]
        for tally in tallies:
            rows = [bound[2:] for bound in tally.scores[0].profile if bound.phase == phase]
            true, lower, upper = np.array(rows).T
            for ends, label in ((lower, tally.label), (upper, None)):
                level.plot(*_steps(ends, true), label=label, **_line(tally))
                about.plot(1e3 * (ends - true), drawstyle="steps-mid", **_line(tally))
            if tally is tallies[0]:
                shade = {"step": "mid", "color": _line(tally)["color"], "alpha": 0.15, "linewidth": 0}
                level.fill_between(range(len(true)), lower, upper, **shade)
                about.fill_between(range(len(true)), 1e3 * (lower - true), 1e3 * (upper - true), **shade)
        level.plot(true, "k.", markersize=2.5 if len(buses) < 50 else 1.5, label="true value")
        about.axhline(0, color="black", linewidth=0.6)
        if max(widths) > _LOG_SPREAD * min(widths) > 0:
            about.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(1e3 * min(widths) / 2)))
            about.yaxis.set_major_formatter(_plain)
        level.set(title=f"({letter}) Phase {phase.upper()}", ylabel="Voltage (pu)")
        about.set(ylabel="Bound − truth ($10^{-3}$ pu)")
        shown = range(0, len(buses), -(-len(buses) // _BUS_LABELS))
        slant = {"rotation": 45, "ha": "right"} if max(len(buses[k]) for k in shown) > 4 else {}
        for axes in (level, about):
            axes.set_xticks(shown, [buses[k][:14] for k in shown], parse_math=False, **slant)
            axes.margins(x=0.01)
    for axes in grid[-1]:
        axes.set_xlabel("Bus")


def _steps(values: Floats, true: Floats) -> tuple[Floats, Floats]:
    """A step for each bus, with no line across a leap, as from one lateral to the next."""
    leaps = 2 + 2 * np.flatnonzero(np.abs(np.diff(true)) > _LEAP * np.ptp(true))
    edges = (np.arange(len(values))[:, None] + [-0.5, 0.5]).ravel()
    return np.insert(edges, leaps, np.nan), np.insert(np.repeat(values, 2), leaps, np.nan)


def _rounds(figure: Any, tallies: list[Tally]) -> None:
    figure.set_size_inches(_PAGE_WIDTH, 2.7)
    voltage, ratio = figure.subplots(1, 2, sharex=True)
    for tally in tallies:
        colour, _, marker = _LINES[tally.method]
        series = np.array(tally.scores[0].rounds).T
        numbers = np.arange(1, series.shape[1] + 1)
        for axes, values in zip((voltage, ratio), series, strict=True):
            axes.plot(numbers, values, label=tally.label, marker=marker, **_line(tally))
            axes.plot(numbers[-1], values[-1], "o", markersize=7, mfc="none", mec=colour, mew=0.6)
    voltage.plot([], [], "o", markersize=7, mfc="none", mec="0.3", mew=0.6, label="closing pass")
    voltage.set(title="(a) Voltage across the loads", xlabel="Round", ylabel="Mean width (pu)")
    ratio.set(title="(b) Measurements", xlabel="Round", ylabel="Mean share of the first width")
    widths = [width for tally in tallies for width, _ in tally.scores[0].rounds]
    if max(widths) > 4 * min(widths) > 0:
        voltage.set_yscale("log")
        voltage.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        voltage.yaxis.set_major_formatter(_plain)
        voltage.tick_params(which="minor", labelleft=False)
    voltage.xaxis.get_major_locator().set_params(integer=True)
