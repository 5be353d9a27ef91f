"""Writes a scenario as a .dat file that reads back to the same floats, in the same order."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import astuple, replace
from decimal import Decimal

from rdm_pyomo.formats.dat import notation
from rdm_pyomo.formats.dat.admittances import admittance_rows
from rdm_pyomo.formats.dat.layout import Entry, Value, table_text, value_text
from rdm_pyomo.formats.dat.leg_voltages import legs_to_write, voltage_cells
from rdm_pyomo.formats.settings import ANY_TAP
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.network import (
    EARTH,
    Leg,
    Line,
    LineCode,
    Network,
    Shunt,
    Source,
    Terminal,
    Transformer,
    Winding,
    element_name,
)
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.models.schema import CHANGER_COLUMNS, FORMAT_VERSION, TABLES, reactance_columns

_Rows = Iterator[tuple[str, Entry]]  # each with the name of its table
_HEADING = """\
# An rdm-pyomo scenario, in Pyomo's data format: see docs/scenarios.md.
# A table has one row to a line, and a dot is a blank. Nodes are a, b, c, n (neutral) and g (ground)."""


def dat_text(scenario: Scenario) -> str:
    """The text of a .dat file that holds the whole scenario."""
    blocks = [_HEADING, "\n".join(_settings(scenario))]
    for name, sentences in (("assumptions", scenario.assumptions), ("warnings", scenario.warnings)):
        if sentences:
            items = (f"  {value_text(_one_line(sentence))}" for sentence in dict.fromkeys(sentences))
            blocks.append("\n".join([f"set {name} :=", *items, ";"]))
    labels = (f"m{number}" for number in itertools.count(1))
    untimed = (_measurement(each, None, next(labels)) for each in scenario.measurements)
    for rows in (_network_rows(scenario.network), untimed, _timed(scenario, labels)):
        # A table may come twice, which keeps loads and generators in their order.
        for table, run in itertools.groupby(rows, lambda row: row[0]):
            blocks.append(table_text(TABLES[table], [entry for _, entry in run]))
    return "\n\n".join(blocks) + "\n"


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _settings(scenario: Scenario) -> Iterator[str]:
    yield f"param format_version := {FORMAT_VERSION};"
    yield f"param title := {value_text(_one_line(scenario.name))};"
    yield f"param frequency := {value_text(scenario.network.frequency)};  # Hz"
    pseudo, lines = (Decimal(repr(float(spread))).scaleb(2) for spread in (scenario.pseudo, scenario.lines))
    yield f"param pseudo_percent := {pseudo:f};  # either side of a load or generator that has no meter"
    if lines:
        yield f"param lines_percent := {lines:f};  # either side of the R, X and C of a line that has no row"
    if scenario.taps:
        steps = ANY_TAP if scenario.taps == math.inf else scenario.taps
        yield f"param tap_steps := {value_text(steps)};  # either side of a regulated tap that has no row"
    if scenario.phases:
        yield f"set phases := {' '.join(map(value_text, scenario.phases))};  # whose phase is in doubt"
    if scenario.allocate:
        yield "param allocate := 1;  # unmetered loads follow the nearest power meter upstream"
    prior, limits = scenario.prior, scenario.limits
    for name, value, unit in (
        ("power_factor", scenario.power_factor, "the least of a load whose meter reads no kvar"),
        ("limit_v_min", limits.v_min, "pu"),
        ("limit_v_max", limits.v_max, "pu"),
        ("prior_v_min", prior.v_min, "pu"),
        ("prior_v_max", prior.v_max, "pu"),
        ("prior_angle", prior.angle, "degrees either side of nominal"),
    ):
        if value is not None:
            yield f"param {name} := {value_text(value)};  # {unit}"


def _network_rows(network: Network) -> _Rows:
    for bus in network.buses:
        yield "buses", Entry((bus.name,), {"kv": bus.kv, "x": bus.x, "y": bus.y})
    for source in network.sources:
        yield "sources", _source(source)
    codes = _distinct_codes(network.lines)
    sequences = {code: _sequence_cells(code) for code in codes.values()}
    for code, cells in sequences.items():
        yield "linecodes", Entry((code.name,), {"conductors": len(code.r), "unit": code.unit, **cells})
    for code, cells in sequences.items():
        if not cells:
            yield from _matrix_rows(code)
    for line in network.lines:
        yield "lines", _line(line, codes[line.code])
    for transformer in network.transformers:
        yield "transformers", _transformer(transformer)
    for transformer in network.transformers:
        for number, winding in enumerate(transformer.windings, 1):
            yield "windings", Entry((element_name(transformer), number), _winding(winding))
    yield from map(_shunt, network.shunts)
    yield from admittance_rows(network.admittances)
    yield from map(_leg, legs_to_write(network))


def _nodes(terminal: Terminal) -> str:
    return notation.nodes_text(terminal.nodes, terminal.open)


def _impedance(ohms: complex | None, resistance: str, reactance: str) -> dict[str, Value]:
    return {} if ohms is None else {resistance: ohms.real, reactance: ohms.imag}


def _source(source: Source) -> Entry:
    cells: dict[str, Value] = {
        "bus": source.bus,
        "nodes": notation.nodes_text(source.nodes),
        "neutral": notation.nodes_text((source.neutral,)),
        "pu": source.pu,
        **{f"angle{k}": angle for k, angle in enumerate(source.angles, 1)},
        **_impedance(source.z1 or None, "r1", "x1"),
        **_impedance(None if source.z0 == source.z1 else source.z0, "r0", "x0"),
        **_impedance(source.z2, "r2", "x2"),
        "rated_kv": source.rated_kv,
    }
    return Entry((element_name(source),), cells)


def _distinct_codes(lines: tuple[Line, ...]) -> dict[LineCode, LineCode]:
    """Each code under a name of its own: one that shares a name with another gets a number."""
    codes = {line.code: line.code for line in lines}
    taken, seen, numbers = {code.name for code in codes}, set(), itertools.count(2)
    for code in codes:
        if code.name in seen:
            name = next(name for number in numbers if (name := f"{code.name}_{number}") not in taken)
            codes[code] = replace(code, name=name)
        seen.add(code.name)
    return codes


def _sequence_cells(code: LineCode) -> dict[str, Value]:
    """The cells for a line code's sequence values, or none if those do not give its matrices exactly."""
    cells: dict[str, Value] = {}
    for name in "rxc":
        values = notation.sequence_values(getattr(code, name))
        if values is None or code.g is not None:
            return {}
        if name != "c" or any(values):
            cells |= {f"{name}1": values[0], f"{name}0": None if values[1] == values[0] else values[1]}
    return cells


def _matrix_rows(code: LineCode) -> _Rows:
    matrices = {name: matrix for name in "rxcg" if (matrix := getattr(code, name))}
    for i, k in itertools.product(range(len(code.r)), repeat=2):
        if k <= i or any(matrix[i][k] != matrix[k][i] for matrix in matrices.values()):
            cells = {name: matrix[i][k] for name, matrix in matrices.items()}
            yield "matrices", Entry((code.name, i + 1, k + 1), cells)


def _length(line: Line) -> dict[str, Value]:
    """The cells for a line's length: in its code's unit, unless feet or metres are exact in fewer digits."""
    if line.code.unit in notation.METRES and notation.shortened(line.length) != line.length:
        for unit in ("ft", "m"):
            length = notation.shortened(notation.converted(line.length, line.code.unit, unit))
            if notation.converted(length, unit, line.code.unit) == line.length:
                return {"length": length, "unit": unit}
    return {"length": line.length}


def _line(line: Line, code: LineCode) -> Entry:
    first, second = line.terminals
    cells = {
        "bus1": first.bus,
        "bus2": second.bus,
        "nodes": _nodes(first),
        "nodes2": None if second.nodes == first.nodes and not second.open else _nodes(second),
        "code": code.name,
        **_length(line),
        "amps": line.amps,
        "amps_is_default": 1 if line.amps_is_default else None,
    }
    return Entry((element_name(line),), cells)


def _transformer(transformer: Transformer) -> Entry:
    reactances = dict(zip(reactance_columns(len(transformer.windings)), transformer.x_percent, strict=True))
    cells = {"phases": transformer.phases, **reactances, "ppm": transformer.ppm}
    return Entry((element_name(transformer),), cells)


def _coils(coils: Winding | Shunt) -> dict[str, Value]:
    terminal = coils.terminal
    return {"bus": terminal.bus, "nodes": _nodes(terminal), "connection": coils.connection, "kv": coils.kv}


def _winding(winding: Winding) -> dict[str, Value]:
    return {
        **_coils(winding),
        "kva": winding.kva,
        "r_percent": winding.r_percent,
        "tap": winding.tap,
        "no_load_percent": winding.no_load_loss_percent,
        "magnetising_percent": winding.magnetising_percent,
        "shift": winding.shift_degrees,
        **_impedance(winding.neutral_ohms, "r_neutral", "x_neutral"),
        **dict(zip(CHANGER_COLUMNS, astuple(winding.changer) if winding.changer else (), strict=False)),
    }


def _shunt(shunt: Shunt) -> tuple[str, Entry]:
    table, kvar = ("capacitors", -shunt.kvar) if shunt.kind == "capacitor" else ("shunts", shunt.kvar)
    cells = {**_coils(shunt), "phases": shunt.phases, "kvar": kvar, "kw": shunt.kw}
    return table, Entry((element_name(shunt),), cells)


def _leg(leg: Leg) -> tuple[str, Entry]:
    nodes = notation.nodes_text(leg.nodes[:1] if leg.nodes[1] == EARTH else leg.nodes)
    cells = {"bus": leg.bus, "kw": leg.kw, "kvar": leg.kvar, **voltage_cells(leg)}
    entry = Entry((element_name(leg), nodes), cells)
    return "loads" if leg.sign > 0 else "generators", entry


def _measurement(measurement: Measurement, time: str | None, label: str) -> tuple[str, Entry]:
    address = measurement.address._asdict() | {"phase": measurement.address.phase or None}
    interval = {"lower": measurement.lower, "upper": measurement.upper}
    origin = {
        "pattern": measurement.pattern or None,
        "mean": 1 if measurement.is_mean else None,
        "origin": measurement.origin.value or None,
    }
    return "measurements", Entry((label,), {"time": time, **address, **interval, **origin})


def _timed(scenario: Scenario, labels: Iterator[str]) -> _Rows:
    if series := scenario.series:
        for time in series.times:
            rows = series.at(time)
            yield from (_measurement(each, time, next(labels)) for each in rows)
            if not rows:  # a blank reading keeps the time in the series
                address = next(each.address for each in series.coverage if each.times)
                yield "measurements", Entry((next(labels),), {"time": time, **address._asdict()})
