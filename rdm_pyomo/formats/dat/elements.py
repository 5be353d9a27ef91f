"""The rows of a .dat file turned into a network."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import notation
from rdm_pyomo.formats.dat.admittances import read_admittance
from rdm_pyomo.formats.dat.document import Document, Row
from rdm_pyomo.formats.dat.leg_voltages import read_held, read_solved
from rdm_pyomo.formats.dat.linecodes import line_code
from rdm_pyomo.grid.network import (
    EARTH,
    PRODUCING_KINDS,
    Admittance,
    Bus,
    Connection,
    Leg,
    Line,
    LineCode,
    Network,
    Shunt,
    Source,
    TapChanger,
    Terminal,
    Transformer,
    Winding,
    element_name,
    pair_name,
)
from rdm_pyomo.grid.validation import NETWORK, KnownNames, network_faults
from rdm_pyomo.models.schema import ANGLE_COLUMNS, CHANGER_COLUMNS, MAX_WINDINGS, reactance_columns

_Element = TypeVar("_Element")
_CLASS_AND_NAME = re.compile(r"(?!bus\.|linecode\.)([a-z_][a-z0-9_]*)\.(.+)")
_PREFIXES = {"buses": "bus.", "linecodes": "linecode."}


class _ReportedError(Exception):
    """Raised for a row that depends on another row, whose problem has already been reported."""


def read_network(document: Document) -> tuple[Network, set[str]]:
    """The sound part of the network, and the elements left out of it. Problems go to the document."""
    reader = _NetworkReader(document)
    network = reader.network()
    left_out = set().union(*(names for table, names in document.broken.items() if table != "measurements"))
    for fault in network_faults(network):
        if fault.element == NETWORK and not network.sources and document.broken["sources"]:
            continue
        document.problem(reader.lines.get((fault.element, fault.part)), str(fault))
        left_out.add(fault.element)
    if left_out:
        network = _without(network, left_out)
    return network, left_out


def _without(network: Network, names: set[str]) -> Network:
    groups = ("sources", "lines", "transformers", "shunts", "legs", "admittances")
    kept = {
        group: tuple(each for each in getattr(network, group) if element_name(each) not in names)
        for group in groups
    }
    return replace(network, **kept)  # type: ignore[arg-type]


class _NetworkReader:
    def __init__(self, document: Document) -> None:
        self._document = document
        #: (element, part) -> line, as a fault names them
        self.lines: dict[tuple[str, int | str | None], int] = {}
        self._entries = self._parts("matrices", "linecodes", "line code")
        self._windings = self._parts("windings", "transformers", "transformer")
        self._codes = {code.name: code for code in self._each(self._line_code, "linecodes")}
        self._code_names = KnownNames("line code", self._codes)

    def network(self) -> Network:
        buses = self._each(_bus, "buses")
        # A stand-in for each broken bus lets the elements at it be checked.
        stand_ins = sorted(self._document.broken["buses"] - {bus.name for bus in buses} - {""})
        return Network(
            float(self._document.scalars.get("frequency", 1)),
            buses + tuple(Bus(name, 1.0) for name in stand_ins),
            self._each(_source, "sources"),
            self._each(self._line, "lines"),
            self._each(self._transformer, "transformers"),
            self._each(_shunt, "capacitors", "shunts"),
            self._each(self._leg, "loads", "generators"),
            self._admittances(),
        )

    def _admittances(self) -> tuple[Admittance, ...]:
        entries, ends = self._parts("admittances", "terminals", "element"), defaultdict(list)
        for row in self._document.table("terminals"):
            ends[row.key[0]].append(row)

        def build(row: Row) -> Admittance:
            if any(row.key[0] in self._document.broken[table] for table in ("terminals", "admittances")):
                raise _ReportedError
            return read_admittance(*_class_and_name(row), ends[row.key[0]], entries[row.key[0]])

        return tuple(each for rows in ends.values() if (each := self._built(build, rows[0])))

    def _each(self, build: Callable[[Row], _Element], *tables: str) -> tuple[_Element, ...]:
        built = (self._built(build, row) for row in self._document.table(*tables))
        return tuple(each for each in built if each is not None)

    def _built(self, build: Callable[[Row], _Element], row: Row) -> _Element | None:
        name = _PREFIXES.get(row.table.name, "") + row.key[0]
        self.lines[name, int(row.key[1]) if row.table.name == "windings" else None] = row.line
        try:
            return build(row)
        except InputError as error:
            self._document.problem(row.line, f"{name[:80]}: {error}")
        except _ReportedError:
            pass
        self._document.broken[row.table.name].add(row.key[0])
        return None

    def _parts(self, table: str, owners: str, what: str) -> dict[str, list[Row]]:
        """The rows of a table, by the row of another that they belong to."""
        known = KnownNames(
            what, {row.key[0] for row in self._document.table(owners)} | self._document.broken[owners]
        )
        parts = defaultdict(list)
        for row in self._document.table(table):
            if row.key[0] not in known:
                self._document.problem(row.line, f"{table}: {known.unknown(row.key[0])}")
            parts[row.key[0]].append(row)
        return parts

    def _line_code(self, row: Row) -> LineCode:
        if row.key[0] in self._document.broken["matrices"]:
            raise _ReportedError
        return line_code(row, self._entries[row.key[0]])

    def _line(self, row: Row) -> Line:
        kind, name = _class_and_name(row)
        first = _terminal(row, "bus1")
        second = Terminal(row.text("bus2"), first.nodes)
        if row.has("nodes2"):
            second = _terminal(row, "bus2", "nodes2")
        if row.text("code") in self._document.broken["linecodes"]:
            raise _ReportedError
        if row.text("code") not in self._codes:
            raise InputError(self._code_names.unknown(row.text("code")))
        code, length = self._codes[row.text("code")], row.number("length")
        if row.has("unit"):
            length = notation.converted(length, row.text("unit"), code.unit)
        is_default = bool(row.optional("amps_is_default"))
        return Line(name, (first, second), code, length, row.optional("amps"), kind, is_default)

    def _transformer(self, row: Row) -> Transformer:
        kind, name = _class_and_name(row)
        rows = sorted(self._windings[row.key[0]], key=lambda each: int(each.key[1]))
        windings = [winding for each in rows if (winding := self._built(_winding, each))]
        if row.key[0] in self._document.broken["windings"]:
            raise _ReportedError
        numbers = [int(each.key[1]) for each in rows]
        if numbers != list(range(1, len(rows) + 1)) or not 2 <= len(rows) <= MAX_WINDINGS:
            raise InputError(f"it needs 2 to {MAX_WINDINGS} windings numbered from 1, and has {numbers[:20]}")
        reactances = _exactly(row, reactance_columns(MAX_WINDINGS), reactance_columns(len(rows)), "windings")
        return Transformer(
            name, int(row.text("phases")), tuple(windings), reactances, row.number("ppm"), kind
        )

    def _leg(self, row: Row) -> Leg:
        kind, name = _class_and_name(row)
        if (kind in PRODUCING_KINDS) != (row.table.name == "generators"):
            raise InputError(
                f"the classes {', '.join(sorted(PRODUCING_KINDS))}, and no others, are generators"
            )
        first, *others = notation.read_nodes(row.key[1])
        if len(others) > 1:
            raise InputError("a leg has one node (to ground) or two; give each leg a row of its own")
        second = others[0] if others else EARTH
        self.lines[row.key[0], pair_name(first, second)] = row.line
        power = row.number("kw"), row.number("kvar")
        return Leg(name, row.text("bus"), (first, second), *power, kind, read_solved(row), read_held(row))


def _class_and_name(row: Row) -> tuple[str, str]:
    match = _CLASS_AND_NAME.fullmatch(row.key[0])
    if not match:
        raise InputError("an element is named class.name, as in line.l1 or load.671")
    return match[1], match[2]


def _terminal(row: Row, bus: str = "bus", nodes: str = "nodes") -> Terminal:
    return notation.read_terminal(row.text(bus), row.text(nodes))


def _exactly(row: Row, family: list[str], wanted: list[str], things: str) -> tuple[float, ...]:
    """The values in the `wanted` columns. The other columns of the `family` must be blank."""
    if [column for column in family if row.has(column)] != wanted:
        raise InputError(f"its {things} need {', '.join(wanted)}, and no more")
    return tuple(map(row.number, wanted))


def _impedance(row: Row, resistance: str, reactance: str) -> complex | None:
    if row.has(resistance) != row.has(reactance):
        raise InputError(f"give both {resistance} and {reactance}, or neither")
    return complex(row.number(resistance), row.number(reactance)) if row.has(resistance) else None


def _bus(row: Row) -> Bus:
    return Bus(row.key[0], row.number("kv"), row.optional("x"), row.optional("y"))


def _source(row: Row) -> Source:
    kind, name = _class_and_name(row)
    nodes, neutral = notation.read_nodes(row.text("nodes")), notation.read_nodes(row.text("neutral"))
    if len(neutral) != 1:
        raise InputError("neutral is one node")
    angles = _exactly(row, list(ANGLE_COLUMNS), list(ANGLE_COLUMNS[: len(nodes)]), "nodes")
    z1, z0, z2 = (_impedance(row, f"r{k}", f"x{k}") for k in (1, 0, 2))
    z1 = z1 or 0j
    z0 = z1 if z0 is None else z0
    pu, rated = row.number("pu"), row.optional("rated_kv")
    return Source(name, row.text("bus"), nodes, pu, angles, z1, z0, z2, neutral[0], kind, rated)


def _winding(row: Row) -> Winding:
    return Winding(
        _terminal(row),
        cast(Connection, row.text("connection")),
        row.number("kv"),
        row.number("kva"),
        row.number("r_percent"),
        row.number("tap"),
        row.number("no_load_percent"),
        row.number("magnetising_percent"),
        row.number("shift"),
        _impedance(row, "r_neutral", "x_neutral"),
        _changer(row),
    )


def _changer(row: Row) -> TapChanger | None:
    given = [row.number(column) for column in CHANGER_COLUMNS if row.has(column)]
    if 0 < len(given) < len(CHANGER_COLUMNS):
        raise InputError(f"a regulated winding needs all of {', '.join(CHANGER_COLUMNS)}")
    return TapChanger(*given) if given else None


def _shunt(row: Row) -> Shunt:
    kind, name = _class_and_name(row)
    if (kind == "capacitor") != (row.table.name == "capacitors"):
        raise InputError("the class capacitor, and no other, goes under capacitors, whose kvar is produced")
    drawn = -row.number("kvar") if kind == "capacitor" else row.number("kvar")
    connection = cast(Connection, row.text("connection"))
    phases = int(row.text("phases"))
    return Shunt(name, _terminal(row), phases, connection, row.number("kv"), drawn, row.number("kw"), kind)
