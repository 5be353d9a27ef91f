"""What a .dat scenario may hold. The reader, the writer and the Pyomo model all follow this.

A table is a Pyomo parameter indexed by a row's key and a column's name. Nothing here imports Pyomo.
"""

import itertools
from dataclasses import dataclass
from typing import Literal

from rdm_pyomo.grid.scenario import DEFAULT_PSEUDO, VoltageLimits

FORMAT_VERSION = 3

# A name is text in which letter case is ignored. A count is a small whole number.
Kind = Literal["name", "text", "number", "count", "number or text"]


@dataclass(frozen=True)
class Field:
    """A column, a part of a row's key, or a parameter with one value."""

    name: str
    kind: Kind = "number"
    default: float | str | None = None
    required: bool = False


@dataclass(frozen=True)
class Table:
    name: str
    key: tuple[Field, ...]
    columns: dict[str, Field]
    legend: str  # the comment that is written above the table


def _needed(name: str, kind: Kind = "number") -> Field:
    return Field(name, kind, required=True)


def _by_name(*fields: Field) -> dict[str, Field]:
    return {field.name: field for field in fields}


SCALARS = _by_name(
    _needed("format_version", "count"),
    Field("title", "text"),
    _needed("frequency"),
    Field("pseudo_percent", default=100 * DEFAULT_PSEUDO),
    Field("lines_percent", default=0.0),
    Field("tap_steps", "number or text", 0),
    Field("allocate", default=0),
    Field("power_factor"),
    Field("limit_v_min", default=VoltageLimits.v_min),
    Field("limit_v_max", default=VoltageLimits.v_max),
    Field("prior_v_min"),
    Field("prior_v_max"),
    Field("prior_angle"),
)
#: The sets of text. `phases` has the patterns of the elements whose phase is in doubt; the others, sentences.
TEXT_SETS = ("phases", "assumptions", "warnings")

ANGLE_COLUMNS = tuple(f"angle{k}" for k in range(1, 10))
SEQUENCE_COLUMNS = ("r1", "x1", "c1", "r0", "x0", "c0")
CHANGER_COLUMNS = ("tap_step", "tap_min", "tap_max")
MAX_WINDINGS = 9


def reactance_columns(windings: int) -> list[str]:
    """x12, x13, ..., x23, ...: one for each pair of windings."""
    return [f"x{i}{k}" for i, k in itertools.combinations(range(1, windings + 1), 2)]


_ELEMENT = _needed("element", "name")
_BUS, _NODES = _needed("bus", "name"), _needed("nodes", "name")
_CONNECTION = Field("connection", "name", "wye")
_PHASES = Field("phases", "count", 3)
_LEG_COLUMNS = _by_name(
    _BUS,
    _needed("kw"),
    _needed("kvar"),
    *map(Field, ("volts", "degrees", "held_volts", "kvar_min", "kvar_max")),
)
_BANK_COLUMNS = _by_name(
    _BUS, _NODES, _PHASES, _CONNECTION, _needed("kv"), _needed("kvar"), Field("kw", default=0.0)
)

_TABLES = (
    Table(
        "buses",
        (_BUS,),
        _by_name(_needed("kv"), Field("x"), Field("y")),
        "Buses: the voltage base in kV, line to line.",
    ),
    Table(
        "sources",
        (_ELEMENT,),
        _by_name(
            _BUS,
            _NODES,
            Field("neutral", "name", "g"),
            _needed("pu"),
            *map(Field, ANGLE_COLUMNS),
            *map(Field, ("r1", "x1", "r0", "x0", "r2", "x2", "rated_kv")),
        ),
        "Sources: an EMF in pu, with each node's angle in degrees, behind sequence impedances in ohms.",
    ),
    Table(
        "linecodes",
        (_needed("code", "name"),),
        _by_name(
            _needed("conductors", "count"), Field("unit", "name", "none"), *map(Field, SEQUENCE_COLUMNS)
        ),
        "Line codes: sequence values in ohms and nF per unit of length, or else entries under `matrices`.",
    ),
    Table(
        "matrices",
        (_needed("code", "name"), _needed("row", "count"), _needed("column", "count")),
        _by_name(_needed("r"), _needed("x"), Field("c", default=0.0), Field("g")),
        "Entries (code, row, column) of the lower triangle: r and x in ohms, c in nF, per unit of length.",
    ),
    Table(
        "lines",
        (_ELEMENT,),
        _by_name(
            _needed("bus1", "name"),
            _needed("bus2", "name"),
            _NODES,
            Field("nodes2", "name"),
            _needed("code", "name"),
            _needed("length"),
            Field("unit", "name"),
            Field("amps"),
            Field("amps_is_default"),
        ),
        'Lines and switches. Brackets open conductors at that end: "(abc)" is an open switch.',
    ),
    Table(
        "transformers",
        (_ELEMENT,),
        _by_name(
            _PHASES,
            _needed("x12"),
            *map(Field, reactance_columns(MAX_WINDINGS)[1:]),
            Field("ppm", default=1.0),
        ),
        "Transformers and regulators: reactance between windings, in percent on the kVA of winding 1.",
    ),
    Table(
        "windings",
        (_ELEMENT, _needed("winding", "count")),
        _by_name(
            _BUS,
            _NODES,
            _CONNECTION,
            _needed("kv"),
            _needed("kva"),
            _needed("r_percent"),
            Field("tap", default=1.0),
            Field("no_load_percent", default=0.0),
            Field("magnetising_percent", default=0.0),
            Field("shift", default=0.0),
            Field("r_neutral"),
            Field("x_neutral"),
            *map(Field, CHANGER_COLUMNS),
        ),
        "Windings (transformer, number): kV line to line, but across the coil of a single-phase unit.",
    ),
    Table("capacitors", (_ELEMENT,), _BANK_COLUMNS, "Capacitor banks: kvar produced at the rated kV."),
    Table("shunts", (_ELEMENT,), _BANK_COLUMNS, "Reactors and other shunts: power drawn at the rated kV."),
    Table(
        "terminals",
        (_ELEMENT, _needed("terminal", "count")),
        _by_name(_BUS, _NODES, Field("amps")),
        "Terminals (element, number) of the elements that are given by their `admittances`.",
    ),
    Table(
        "admittances",
        (_ELEMENT, _needed("row", "count"), _needed("column", "count")),
        _by_name(_needed("g"), _needed("b")),
        "Entries (element, row, column) in siemens, over its conductors in turn. The rest are zero.",
    ),
    Table(
        "loads", (_ELEMENT, _NODES), _LEG_COLUMNS, "Loads (element, nodes): the power that each leg draws."
    ),
    Table(
        "generators",
        (_ELEMENT, _NODES),
        _LEG_COLUMNS,
        "Generators (element, nodes): the power that each leg produces.",
    ),
    Table(
        "measurements",
        (_needed("label", "text"),),
        _by_name(
            Field("time", "text"),
            _ELEMENT,
            Field("terminal", "count"),
            Field("phase", "name"),
            _needed("quantity", "name"),
            *map(Field, ("lower", "upper", "value")),
            Field("tolerance", "number or text"),
            Field("unit", "text"),
            Field("pattern", "text"),
            Field("mean", "count"),
            Field("origin", "name"),
        ),
        "Measurements, each under a label of its own: pu, degrees, A, kW and kvar unless a unit is given.",
    ),
)
TABLES = {table.name: table for table in _TABLES}
