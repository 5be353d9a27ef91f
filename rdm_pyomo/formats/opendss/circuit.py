"""Solve the circuit that a script has built, and describe it as a Network."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.opendss.element import Openings, Unsupported, openings, tidy
from rdm_pyomo.formats.opendss.engine import Engine, EngineError
from rdm_pyomo.formats.opendss.legs import LEG_KINDS, read_device, settle_deltas
from rdm_pyomo.formats.opendss.lines import LineReader
from rdm_pyomo.formats.opendss.sources import read_source
from rdm_pyomo.formats.opendss.transformers import TransformerReader
from rdm_pyomo.grid.network import Branch, Bus, Line, Network, Shunt, Transformer

T = TypeVar("T")

_BRANCH_KINDS = ("line", "transformer", "capacitor", "reactor")
_REFUSED_KINDS = (
    "isource", "vccs", "fault", "upfc", "indmach012", "gicsource",
    "autotrans", "gicline", "gictransformer", "vsconverter",
)  # fmt: skip


class CircuitReader:
    def __init__(self, engine: Engine, file: str) -> None:
        self._engine, self._file = engine, file
        self._problems: list[str] = []
        self.disabled: list[str] = []

    def network(self, coordinates: dict[str, tuple[float, float]]) -> Network:
        engine = self._engine
        for kind in _REFUSED_KINDS:
            self._read(kind, self._refuse)
        self._stop_at_problems()
        self._solve()
        frequency, bus_kv = engine.call("Solution_Get_Frequency"), self._bus_kv()
        sources = self._read("vsource", lambda name: read_source(engine, name, frequency, bus_kv))
        devices = [
            each for kind in LEG_KINDS for each in self._read(kind, partial(read_device, engine, kind))
        ]
        settle_deltas(engine, devices)
        branches = self._branches(frequency)
        branches += [device.earthing for device in devices if device.earthing]
        self._stop_at_problems()
        bus_kv = _spread_bases(self._bus_kv(), branches)
        return Network(
            frequency,
            tuple(Bus(name, kv, *coordinates.get(name, ())) for name, kv in bus_kv.items()),
            tuple(sources),
            tuple(branch for branch in branches if isinstance(branch, Line)),
            tuple(branch for branch in branches if isinstance(branch, Transformer)),
            tuple(branch for branch in branches if isinstance(branch, Shunt)),
            tuple(leg for device in devices for leg in device.legs()),
        )

    def _solve(self) -> None:
        engine = self._engine
        engine.run("set tolerance=1e-10 maxiterations=500 maxcontroliter=200")
        engine.run("solve")
        if not engine.call("Solution_Get_Converged"):
            raise InputError(f"{self._file}: the circuit does not converge in OpenDSS")

    def _read(self, kind: str, read: Callable[[str], T]) -> list[T]:
        """Read each enabled element of a class, and note the ones that cannot be modelled."""
        found = []
        for name in self._engine.each(kind):
            if not self._engine.call("CktElement_Get_Enabled"):
                self.disabled.append(f"{kind}.{name}")
                continue
            try:
                found.append(read(name))
            except (Unsupported, EngineError) as cause:
                self._problems.append(f"{self._file}: {kind}.{name} cannot be modelled: {cause}")
        return found

    def _refuse(self, name: str) -> None:
        raise Unsupported("there is no model for its class; disable it or replace it")

    def _stop_at_problems(self) -> None:
        if self._problems:
            raise InputError(*self._problems)

    def _bus_kv(self) -> dict[str, float]:
        """Zero where OpenDSS has no base."""
        bases = {}
        for index, name in enumerate(self._engine.texts("Circuit_Get_AllBusNames")):
            self._engine.call("Circuit_SetActiveBusi", index)
            bases[name] = tidy(self._engine.call("Bus_Get_kVBase") * math.sqrt(3))
        return bases

    def _branches(self, frequency: float) -> list[Branch]:
        engine, opened = self._engine, self._close_everything()
        lines, transformers = LineReader(engine, frequency), TransformerReader(engine, frequency)

        def read(kind: str, name: str) -> Branch:
            state = opened.get((kind, name), ())
            if kind == "line":
                return lines.line(name, state)
            return (
                transformers.transformer(name, state)
                if kind == "transformer"
                else lines.bank(kind, name, state)
            )

        return [branch for kind in _BRANCH_KINDS for branch in self._read(kind, partial(read, kind))]

    def _close_everything(self) -> dict[tuple[str, str], Openings]:
        """Note what is open, then close it: OpenDSS gives the admittance of closed conductors only."""
        engine, opened = self._engine, {}
        for kind in _BRANCH_KINDS:
            for name in engine.each(kind):
                state = openings(engine)
                for terminal, positions in enumerate(state, 1):
                    for position in positions:
                        engine.call("CktElement_Close", terminal, position + 1)
                if kind == "line" and not engine.call("CktElement_Get_Enabled"):
                    engine.call("CktElement_Set_Enabled", True)
                    state = (tuple(range(engine.call("CktElement_Get_NumConductors"))),) * 2
                if any(state):
                    opened[kind, name] = state
        if opened or engine.call("YMatrix_Get_SystemYChanged"):
            engine.call("Solution_BuildYMatrix", 2, True)
        return opened


def _spread_bases(bus_kv: dict[str, float], branches: Iterable[Branch]) -> dict[str, float]:
    """Give a de-energised bus, for which OpenDSS has no base, the base of its neighbours."""
    neighbours = defaultdict(list)
    for branch in branches if not all(bus_kv.values()) else ():
        for one in branch.terminals:
            neighbours[one.bus] += [other.bus for other in branch.terminals]
    known = [bus for bus, kv in bus_kv.items() if kv]
    for bus in known:
        for other in neighbours[bus]:
            if not bus_kv[other]:
                bus_kv[other] = bus_kv[bus]
                known.append(other)
    return {bus: kv or 1.0 for bus, kv in bus_kv.items()}
