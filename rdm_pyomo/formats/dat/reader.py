"""Reads a .dat scenario."""

import codecs
import math
from decimal import Decimal
from pathlib import Path

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.dat.census import has_more_nodes, has_more_untimed_rows
from rdm_pyomo.formats.dat.document import Document
from rdm_pyomo.formats.dat.elements import read_network
from rdm_pyomo.formats.dat.parser import parse
from rdm_pyomo.formats.readings import Readings, ReadRows, too_many_untimed
from rdm_pyomo.formats.settings import parse_line_spread, parse_tap_steps
from rdm_pyomo.formats.text import MAX_NODES, MAX_UNTIMED_ROWS, read_text
from rdm_pyomo.grid.addresses import bus_nodes
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.scenario import DEFAULT_PSEUDO, Prior, Scenario, VoltageLimits
from rdm_pyomo.models.schema import FORMAT_VERSION, SCALARS

# The closed range of each setting.
_RANGES = {
    "format_version": (1, FORMAT_VERSION),
    "frequency": (1e-3, 1e6),
    "pseudo_percent": (0, 1e6),
    "lines_percent": (0, 100),
    "power_factor": (1e-6, 1),
    "limit_v_min": (0, 10),
    "limit_v_max": (0, 10),
    "prior_v_min": (0, 10),
    "prior_v_max": (0, 10),
    "prior_angle": (0, 180),
}


def read_dat(path: Path) -> Scenario:
    """The scenario in a .dat file, or one InputError with all of the file's problems."""
    too_large = InputError(f"{path}: the network has more nodes than the limit of {MAX_NODES:,}")
    if has_more_nodes(path, MAX_NODES):
        raise too_large
    if has_more_untimed_rows(path, MAX_UNTIMED_ROWS):
        raise too_many_untimed(Place(str(path)))
    text = read_text(path)
    document = parse(text, str(path))
    if not document.is_whole:
        raise InputError(*document.problems())
    if not document.lines and not document.rows:
        raise InputError(*document.problems() or [f"{path}: the file holds no scenario"])
    _note_encoding(path, document)
    settings, doubts = _settings(document), _doubts(document)
    network, left_out = read_network(document)
    if sum(map(len, bus_nodes(network).values())) > MAX_NODES:
        raise too_large
    rows = _readings(document, network, left_out)
    return Scenario(
        document.scalars.get("title", path.stem),
        network,
        rows.measurements,
        rows.series,
        _fraction(document, "pseudo_percent", DEFAULT_PSEUDO),
        Prior(settings.get("prior_v_min"), settings.get("prior_v_max"), settings.get("prior_angle")),
        VoltageLimits(settings["limit_v_min"], settings["limit_v_max"]),
        (*document.sets.get("assumptions", ()), *rows.assumptions),
        (*document.sets.get("warnings", ()), *document.warnings(), *rows.warnings),
        lines=doubts["lines"],
        taps=doubts["taps"],
        phases=tuple(pattern.lower() for pattern in document.sets.get("phases", ())),
        allocate=bool(settings["allocate"]),
        power_factor=settings.get("power_factor"),
    )


def _note_encoding(path: Path, document: Document) -> None:
    raw, how = path.read_bytes(), "needs this file saved as UTF-8 without a byte-order mark"
    if raw.startswith(codecs.BOM_UTF8) or b"\0" in raw:
        document.differs("encoding", None, how)
        return
    try:
        raw.decode()
    except UnicodeError:
        document.differs("encoding", None, f"{how}; here its names were read as Windows-1252")


def _settings(document: Document) -> dict[str, float]:
    """The numbers that are given and sound, and the defaults of the rest."""
    settings = {name: float(field.default) for name, field in SCALARS.items() if field.default is not None}
    for name, (low, high) in _RANGES.items():
        if name not in document.lines and SCALARS[name].required:
            example = FORMAT_VERSION if name == "format_version" else 60
            document.problem(None, f"{name} is missing; add a line such as 'param {name} := {example};'")
        elif name in document.scalars:
            value = float(document.scalars[name])
            if low <= value <= high:
                settings[name] = value
            else:
                document.problem(
                    document.lines[name], f"{name} must be from {low:g} to {high:g}, not {value:g}"
                )
                del document.scalars[name]
    if (allocate := float(document.scalars.get("allocate", 0))) not in (0, 1):
        document.problem(document.lines["allocate"], f"allocate must be 0 or 1, not {allocate:g}")
    settings["allocate"] = allocate
    for lower, upper in (("limit_v_min", "limit_v_max"), ("prior_v_min", "prior_v_max")):
        if settings.get(lower, -math.inf) >= settings.get(upper, math.inf):
            line = document.lines.get(lower) or document.lines[upper]
            document.problem(line, f"{lower} must be below {upper}, which is {settings[upper]:g}")
    return settings


def _doubts(document: Document) -> dict[str, float]:
    """The scenario's `lines` and `taps`."""
    doubts = {}
    for field, name, check, given in (
        ("lines", "lines_percent", parse_line_spread, _fraction(document, "lines_percent", 0.0)),
        ("taps", "tap_steps", parse_tap_steps, document.scalars.get("tap_steps", 0)),
    ):
        try:
            doubts[field] = check(given, name)
        except InputError as error:
            document.problem(document.lines[name], str(error))
    return doubts


def _fraction(document: Document, name: str, default: float) -> float:
    """A percentage as a fraction.

    The decimal point is moved before the number is rounded to a float, so that any fraction can be written
    exactly.
    """
    percent = document.scalars.get(name)
    if percent is None:
        return default
    return float(Decimal(percent).scaleb(-2)) if float(percent) else 0.0


def _readings(document: Document, network: Network, left_out: set[str]) -> ReadRows:
    """Reads the measurements. Raises InputError with all the problems of the file, if it has any."""
    readings = Readings(network)
    for row in document.table("measurements"):
        element = row.text("element")
        # With an element left out, a bus may seem to lack a phase.
        if element not in left_out and not (left_out and element.startswith("bus.")):
            fields = {column: row.cells[position] or "" for column, position in row.positions.items()}
            readings.add(Place(document.file, row.line), fields)
    try:
        rows = readings.finish()
    except InputError as error:
        raise InputError(*document.problems(), *error.problems) from None
    if problems := document.problems():
        raise InputError(*problems)
    return rows
