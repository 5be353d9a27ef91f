"""Lines, capacitors and reactors. Each keeps the user's own parameters if they give OpenDSS's admittance."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rdm_pyomo.formats.opendss.element import (
    ComplexArray,
    Openings,
    Unsupported,
    admittance,
    agrees,
    inverse,
    star_admittance,
    terminals,
    tidy,
    tidy_complex,
    tidy_matrix,
)
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import Connection, Line, LineCode, Matrix, Shunt, Terminal
from rdm_pyomo.grid.primitives import coil_volts

# In the order of OpenDSS's unit numbers.
_METRES = {
    "none": 0.0, "mi": 1609.344, "kft": 304.8, "km": 1e3, "m": 1.0,
    "ft": 0.3048, "in": 0.0254, "cm": 0.01, "mm": 0.001,
}  # fmt: skip
_UNITS = tuple(_METRES)
_DEFAULT_AMPS = 400  # the rating that OpenDSS gives to a line or a line code with no NormAmps


class LineReader:
    """Reads the active element. Elements with the same parameters share one line code."""

    def __init__(self, engine: Engine, frequency: float) -> None:
        self._engine, self._frequency = engine, frequency
        self._named: dict[str, LineCode] = {}
        self._unnamed: dict[LineCode, LineCode] = {}
        self._taken = set(engine.texts("LineCodes_Get_AllNames"))

    def line(self, name: str, opened: Openings) -> Line:
        first, second = terminals(self._engine, opened)
        expected, amps = admittance(self._engine), self._engine.call("CktElement_Get_NormalAmps")
        is_default = amps == _DEFAULT_AMPS and not self._states_rating(name)
        for code, length in self._descriptions(expected):
            line = Line(name, (first, second), code, length, amps if amps > 0 else None, "line", is_default)
            if agrees(line, self._frequency, expected):
                label = self._engine.text("Lines_Get_Geometry") or name
                return line if code.name else replace(line, code=self._shared(code, label))
        raise Unsupported("its admittance in OpenDSS is not that of a pi section")

    def bank(self, kind: str, name: str, opened: Openings) -> Line | Shunt:
        """A capacitor or reactor: a shunt if it is a bank with a rating, else an impedance."""
        ends, expected = terminals(self._engine, opened), admittance(self._engine)
        shunt = self._shunt(kind, name, ends, expected)
        if shunt:
            return shunt
        if len(ends) != 2:
            raise Unsupported("a delta bank must have the same admittance in each leg")
        n = len(ends[0].nodes)
        if not expected.any():  # it has no kvar, and an open conductor's impedance is of no account
            ends = [replace(end, open=tuple(range(n))) for end in ends]
            expected = np.kron([[1, -1], [-1, 1]], np.eye(n)).astype(complex)
        line = Line(name, (ends[0], ends[1]), self._from_admittance(expected, 1.0, "none"), 1.0, kind=kind)
        if not agrees(line, self._frequency, expected):
            raise Unsupported("its admittance in OpenDSS is not that of a series impedance")
        return replace(line, code=self._shared(line.code, f"{kind}_{name}"))

    def _states_rating(self, name: str) -> bool:
        """Whether the script gives the active line a rating: its own, its line code's or its wires'."""
        engine = self._engine
        properties = ("normamps", "ratings", "geometry", "spacing")
        rating, seasonal, *of_wires = engine.order_of_setting("line", name, properties)
        # Taking a line code sets the line's `ratings` and then its `normamps`, whatever the code states.
        is_copied = seasonal and rating == seasonal + 1
        if any(of_wires) or (rating and not is_copied):
            return True
        code = engine.text("Lines_Get_LineCode")
        return bool(code) and any(engine.order_of_setting("linecode", code, ("normamps",)))

    def _shunt(self, kind: str, name: str, ends: list[Terminal], expected: ComplexArray) -> Shunt | None:
        terminal, phases = ends[0], self._engine.call("CktElement_Get_NumPhases")
        connection: Connection = "delta"
        if len(ends) == 2:
            joined = star_admittance(terminal, ends[1], expected)
            if joined is None:
                return None
            connection, expected = "wye", joined
            terminal = replace(terminal, nodes=(*terminal.nodes, ends[1].nodes[0]))
        kv = self._engine.number(kind, "kv")
        if len(terminal.nodes) < 2 or not kv > 0:
            return None
        siemens = -expected[0, phases if connection == "wye" else 1]
        kva = tidy_complex(siemens.conjugate() * phases * coil_volts(kv, connection, phases) ** 2 / 1e3)
        if kind == "reactor" and connection == "wye":
            rated = self._engine.number(kind, "kvar")
            if not math.isclose(kva.imag, rated, rel_tol=1e-2):  # given in ohms, so its kV means nothing
                return None
        shunt = Shunt(name, terminal, phases, connection, kv, kva.imag, kva.real, kind)
        return shunt if agrees(shunt, self._frequency, expected) else None

    def _descriptions(self, expected: ComplexArray) -> Iterator[tuple[LineCode, float]]:
        """Line codes and lengths that may describe the active line, the most recognisable first."""
        engine = self._engine
        length, unit = engine.call("Lines_Get_Length"), _UNITS[engine.call("Lines_Get_Units")]
        if not 0 < length < math.inf:
            raise Unsupported("its length must be greater than zero")
        if name := engine.text("Lines_Get_LineCode"):
            code = self._named_code(name)
            converts = "none" not in (unit, code.unit) and unit != code.unit
            yield code, tidy(length * _METRES[unit] / _METRES[code.unit], digits=15) if converts else length
        yield LineCode("", *self._matrices("Lines"), unit=unit), length
        yield self._from_admittance(expected, length, unit), length

    def _matrices(self, owner: str) -> tuple[Matrix, Matrix, Matrix]:
        r, x, c = (tidy_matrix(self._engine.floats(f"{owner}_Get_{part}matrix")) for part in "RXC")
        return r, x, c

    def _named_code(self, name: str) -> LineCode:
        if name not in self._named:
            self._engine.call("LineCodes_Set_Name", name.encode())
            unit = _UNITS[self._engine.call("LineCodes_Get_Units")]
            self._named[name] = LineCode(name, *self._matrices("LineCodes"), unit=unit)
        return self._named[name]

    def _from_admittance(self, expected: ComplexArray, length: float, unit: str) -> LineCode:
        n = len(expected) // 2
        ohms = inverse(-expected[:n, n:]) / length
        siemens = (expected[:n, :n] + expected[:n, n:]) * (2 / length)
        size, noise = np.abs(ohms).max(), np.abs(expected).max() * (2 / length)
        to_nf = 1e9 / (2 * math.pi * self._frequency)
        r, x = tidy_matrix(ohms.real, size), tidy_matrix(ohms.imag, size)
        c = tidy_matrix(siemens.imag * to_nf, noise * to_nf, digits=15)
        g = tidy_matrix(siemens.real * 1e6, noise * 1e6)
        return LineCode("", r, x, c, g if np.any(g) else None, unit)

    def _shared(self, code: LineCode, label: str) -> LineCode:
        if code not in self._unnamed:
            name, count = label, 1
            while name in self._taken:
                count += 1
                name = f"{label}_{count}"
            self._taken.add(name)
            self._unnamed[code] = replace(code, name=name)
        return self._unnamed[code]
