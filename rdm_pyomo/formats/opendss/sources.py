"""Read each Vsource as an EMF behind an impedance, however it is connected."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rdm_pyomo.formats.opendss.element import (
    ComplexArray,
    Unsupported,
    admittance,
    agrees,
    openings,
    star_admittance,
    terminals,
    tidy,
    tidy_complex,
)
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.formats.opendss.passive import as_admittance
from rdm_pyomo.grid.network import NEUTRAL, Admittance, Source, Terminal, same_level

_UNEARTHED = (
    1e-5  # of the positive-sequence admittance; a zero-sequence one below it would drown z1 in rounding
)
_LEAST_KV = 1e-3


@dataclass(frozen=True)
class SolvedSource:
    """A source whose EMF is still in kV to its neutral, since its bus's base may not be known yet."""

    source: Source
    kv: float
    rated_kv: float  # line to line
    #: a further branch for any impedance that the source's sequence impedances cannot represent
    branch: Admittance | None = None

    def on_base(self, bus_kv: dict[str, float]) -> Source:
        base = bus_kv[self.source.bus]
        rated = None if same_level(self.rated_kv, base) else self.rated_kv
        return replace(self.source, pu=tidy(self.kv * math.sqrt(3) / base), rated_kv=rated)


class SourceReader:
    """Reads the active Vsource of a solved circuit."""

    def __init__(self, engine: Engine, frequency: float) -> None:
        self._engine, self._frequency = engine, frequency
        self._stars: Counter[str] = Counter()  # the spare nodes taken at each bus
        self.warnings: list[str] = []
        #: why each source that is only an impedance gives no voltage
        self.idle: dict[str, str] = {}

    def read(self, name: str) -> SolvedSource | Admittance:
        engine = self._engine
        if any(openings(engine)):
            raise Unsupported("it is open in some phases only; open a switch in front of it instead")
        ends, whole = terminals(engine), admittance(engine)
        n = len(ends[0].nodes)
        step = {"pos": -360 / n, "neg": 360 / n}.get(engine.word("sequence")[:3], 0)
        angle = tidy(engine.number("vsource", "angle"))
        angles = tuple(tidy(math.remainder(angle + k * step, 360), 360) for k in range(n))
        # basekv is between neighbouring phases, unless there is only one.
        rated = engine.number("vsource", "basekv") / (2 * math.sin(math.pi / n) if n > 1 else 1)
        kv = self._emf(whole, angles, engine.number("vsource", "pu") * rated)
        if kv < _LEAST_KV:
            self.idle[f"vsource.{name}"] = self._why_idle()
            return as_admittance("vsource", name, ends, whole)
        source = Source(name, ends[0].bus, ends[0].nodes, 1.0, angles, neutral=ends[1].nodes[0])
        supply = SolvedSource(source, kv, tidy(rated * math.sqrt(3), digits=6))
        joined = star_admittance(ends[0], ends[1], whole)
        if joined is None or len({*source.nodes, source.neutral}) <= n or 0 in source.nodes:
            return self._behind_admittance(supply, ends, whole)
        return self._star(supply, joined) or self._behind_admittance(supply, ends, whole)

    def _emf(self, whole: ComplexArray, angles: tuple[float, ...], stated: float) -> float:
        """The size of the EMF in kV. It is taken from the solution, since a load shape may have scaled it."""
        at, into = (self._engine.complexes(f"CktElement_Get_{part}") for part in ("Voltages", "Currents"))
        norton = (whole @ at - into)[: len(angles)]
        of_one_kv = whole[: len(angles), : len(angles)] @ np.exp(1j * np.radians(angles)) * 1e3
        solved = float((np.vdot(of_one_kv, norton) / np.vdot(of_one_kv, of_one_kv)).real)
        if not math.isfinite(solved):
            raise Unsupported("OpenDSS cannot work out its current; check its impedances")
        return stated if math.isclose(solved, stated, rel_tol=1e-9) else solved

    def _why_idle(self) -> str:
        own = self._engine.number("vsource", "frequency")
        if math.isclose(own, self._frequency, abs_tol=1e-3):
            return "it gives no voltage of a volt or more; check its pu and basekv"
        return (
            f"it is at {own:g} Hz, but the circuit is solved at {self._frequency:g} Hz, where OpenDSS gives "
            "it no voltage; put Set DefaultBaseFrequency before New Circuit"
        )

    def _star(self, supply: SolvedSource, expected: ComplexArray) -> SolvedSource | None:
        """The source with sequence impedances, or None if they do not give the expected admittance."""
        n = len(supply.source.nodes)
        row = expected[0, :n]
        zero = row.sum()
        if n > 1 and abs(zero) < _UNEARTHED * abs(row[0]):
            return self._unearthed(supply, row)
        if n == 3:
            z0, z1, z2 = (_sequence_ohms(row, k) for k in range(3))
        else:
            own, mutual = np.append(np.linalg.pinv(expected[:n, :n])[0], 0)[:2]
            z0, z1, z2 = own + 2 * mutual, own - mutual, own - mutual
        source = _with_impedances(supply.source, z0, z1, z2)
        return replace(supply, source=source) if agrees(source, self._frequency, expected) else None

    def _unearthed(self, supply: SolvedSource, row: ComplexArray) -> SolvedSource:
        """A source whose star point is as good as unearthed.

        The star point becomes a spare node of its bus, and the rest of z0 joins that node to the neutral.
        """
        engine, source, n = self._engine, supply.source, len(row)
        z1, z2 = _sequence_ohms(row, 1), _sequence_ohms(row, -1)
        given = complex(engine.number("vsource", "r1"), engine.number("vsource", "x1"))
        if abs(z1 - given) > 0.01 * abs(given):
            self.warnings.append(
                f"vsource.{source.name}: its zero-sequence impedance is so large that rounding leaves "
                f"OpenDSS with r1={z1.real:.3f} x1={abs(z1.imag):.3f}, as used here too; x0=1e9 would do."
            )
        engine.call("Circuit_SetActiveBus", source.bus.encode())
        star = max(NEUTRAL - 1, *engine.integers("Bus_Get_Nodes")) + 1 + self._stars[source.bus]
        self._stars[source.bus] += 1
        y = n * row.sum() / (1 - row.sum() * z1)
        ends = [Terminal(source.bus, (star, source.neutral))]
        earthing = as_admittance("reactor", f"vsource.{source.name}.star", ends, np.array([[y, -y], [-y, y]]))
        source = replace(_with_impedances(source, z1, z1, z2), neutral=star)
        return replace(supply, source=source, branch=earthing)

    def _behind_admittance(
        self, supply: SolvedSource, ends: list[Terminal], whole: ComplexArray
    ) -> SolvedSource:
        """A source of any connection: an ideal one on a bus of its own drives I = Y·(U₁ − U₂ − E)."""
        name, n = supply.source.name, len(supply.source.nodes)
        inside = Terminal(f"vsource.{name}", tuple(range(1, n + 1)))
        across = np.hstack([np.eye(n), -np.eye(n), -np.eye(n)])
        self.warnings.append(
            f"vsource.{name} is not a plain wye, so its EMF is on a bus of its own, bus.{inside.bus}. Its "
            f"power is that at the EMF; read the power at its terminals on reactor.vsource.{name}."
        )
        return replace(
            supply,
            source=replace(supply.source, bus=inside.bus, nodes=inside.nodes, neutral=0),
            branch=as_admittance(
                "reactor", f"vsource.{name}", [*ends, inside], across.T @ whole[:n, :n] @ across
            ),
        )


def _sequence_ohms(row: ComplexArray, sequence: int) -> complex:
    """The impedance of one sequence, from the first row of a circulant admittance matrix."""
    return complex(1 / np.sum(row * np.exp(-2j * np.pi * np.arange(len(row)) * sequence / len(row))))


def _with_impedances(source: Source, z0: complex, z1: complex, z2: complex) -> Source:
    z0, z1, z2 = map(tidy_complex, (z0, z1, z2))
    differs = len(source.nodes) == 3 and abs(z2 - z1) > 1e-11 * abs(z1)
    return replace(source, z1=z1, z0=z0, z2=z2 if differs else None)
