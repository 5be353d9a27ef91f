"""A study's tables, as files and for the terminal."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from rdm_pyomo.analysis.study.run import Study
from rdm_pyomo.analysis.study.scores import PHASES, VoltageBound
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.report.summary import FORMAT_VERSION, json_text
from rdm_pyomo.report.tables import Row, csv_lines

MAIN, NOTES, SAMPLES = "study.csv", "study.json", "samples.csv"
TABLE_II, TABLE_IV, TABLE_V = "table2_currents.csv", "table4_voltages.csv", "table5_pseudo.csv"
FIG_2, FIG_4 = "fig2_voltages", "fig4_rounds"
PICTURES = ("pdf", "png")
# The main table is the first to go, and the last table to come.
ALL_FILES = (
    *(MAIN, NOTES, SAMPLES, TABLE_II, TABLE_IV, TABLE_V),
    *(f"{figure}.{suffix}" for figure in (FIG_2, FIG_4) for suffix in ("csv", *PICTURES)),
)

_MEANS = ("voltage_width", "ratio", "seconds")
_COLUMNS = ("method", "samples", "credibility", "violations", *_MEANS)


def write_tables(folder: Path, study: Study) -> None:
    notes = {
        "format_version": FORMAT_VERSION,
        "scenario": study.name,
        "seed": study.seed,
        "complete": study.complete,
        "guaranteed": {tally.method: tally.guaranteed for tally in study.tallies},
        "warnings": study.warnings,
    }
    with replacing(folder / NOTES) as stream:
        stream.write(json_text(notes))
    phases = (*PHASES, "ab", "bc", "ca")
    tables = {
        SAMPLES: _samples(study),
        TABLE_II: _means(study, ["i_re_width", "i_im_width", "overall_width"]),
        TABLE_IV: _means(study, [f"{part}_width_{phase}" for phase in PHASES for part in "ef"]),
        TABLE_V: _means(study, [f"{part}_ratio_{phase}" for phase in phases for part in "pq"]),
        f"{FIG_2}.csv": _profiles(study),
        f"{FIG_4}.csv": _rounds(study),
        MAIN: _main(study),
    }
    for name, rows in tables.items():
        with replacing(folder / name) as stream:
            stream.writelines(csv_lines(rows))


def _short(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")


def _main(study: Study) -> Iterator[Row]:
    yield _COLUMNS
    for tally in study.tallies:
        means = (_short(tally.mean(name)) for name in _MEANS)
        yield tally.method, len(tally.scores), _short(tally.credibility), tally.violations, *means


def _means(study: Study, measures: Iterable[str]) -> Iterator[Row]:
    """With no column for a phase that the feeder lacks."""
    present = [name for name in measures if any(tally.mean(name) is not None for tally in study.tallies)]
    yield "method", "guaranteed", *present
    for tally in study.tallies:
        yield tally.method, tally.guaranteed, *(_short(tally.mean(name)) for name in present)


def _samples(study: Study) -> Iterator[Row]:
    measures = ("voltage_width", "ratio", "rounds", "seconds")
    yield "method", "guaranteed", "sample", "credible", "violations", *measures, "problem"
    for tally in study.tallies:
        for number, each in enumerate(tally.scores, 1):
            values = (_short(each.measures.get(name)) for name in measures)
            yield (
                tally.method,
                tally.guaranteed,
                number,
                each.credible,
                each.violations,
                *values,
                each.problem,
            )


def _profiles(study: Study) -> Iterator[Row]:
    yield "method", "guaranteed", "element", *VoltageBound._fields[1:]
    for tally in study.tallies:
        for bus, *cells in tally.scores[0].profile:
            yield tally.method, tally.guaranteed, f"bus.{bus}", *cells


def _rounds(study: Study) -> Iterator[Row]:
    yield "method", "guaranteed", "round", "load_voltage_width", "ratio"
    for tally in study.tallies:
        for number, widths in enumerate(tally.scores[0].rounds, 1):
            yield tally.method, tally.guaranteed, number, *map(_short, widths)


def study_text(study: Study) -> str:
    rows = [["method", "samples", "credibility", "violations", "voltage width (pu)", "ratio", "s per sample"]]
    for tally in study.tallies:
        means = zip(map(tally.mean, _MEANS), (".5f", ".4f", ".2f"), strict=True)
        rows.append(
            [tally.label, str(len(tally.scores)), f"{tally.credibility:.4g}%", f"{tally.violations:,}"]
        )
        rows[-1] += ["-" if value is None else format(value, style) for value, style in means]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
    return "\n".join([f"Study of {study.name}, seed {study.seed}", "", *lines])
