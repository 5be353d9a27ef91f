"""Describe a solved OpenDSS circuit as a Network."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.opendss.bases import Bases
from rdm_pyomo.formats.opendss.element import Openings, Unsupported, openings
from rdm_pyomo.formats.opendss.engine import Engine, EngineError
from rdm_pyomo.formats.opendss.islands import EARTH_PREFIX
from rdm_pyomo.formats.opendss.legs import LEG_KINDS, is_disconnected, read_device, settle_deltas
from rdm_pyomo.formats.opendss.lines import LineReader
from rdm_pyomo.formats.opendss.sources import read_source
from rdm_pyomo.formats.opendss.transformers import TransformerReader
from rdm_pyomo.grid.network import Branch, Bus, Line, Network, Shunt, Transformer

T = TypeVar("T")

_BRANCH_KINDS = ("line", "transformer", "capacitor", "reactor")
# With the sources, branches and legs, these are all of OpenDSS's classes that carry current.
_REFUSED_KINDS = (
    "isource", "vccs", "fault", "upfc", "indmach012", "gicsource",
    "autotrans", "gicline", "gictransformer", "vsconverter",
)  # fmt: skip


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


class CircuitReader:
    def __init__(self, engine: Engine, file: str, places: dict[str, Place]) -> None:
        self._engine, self._file, self._places = engine, file, places
        self._problems: list[str] = []
        self._disabled: list[str] = []
        self.warnings: list[str] = []

    def unmodelled(self) -> list[str]:
        """A message for each enabled element of a class that we have no model for."""

        def refuse(name: str) -> None:
            raise Unsupported("there is no model for its class; disable it or replace it")

        for kind in _REFUSED_KINDS:
            self._read(kind, refuse)
        return self._problems

    def network(self, coordinates: dict[str, tuple[float, float]]) -> Network:
        """This can be called once: it leaves the circuit with every switch closed, and unsolved."""
        engine = self._engine
        frequency, bases = engine.call("Solution_Get_Frequency"), Bases(engine)
        sources = self._read("vsource", partial(read_source, engine, frequency))
        devices = [
            each for kind in LEG_KINDS for each in self._read(kind, partial(read_device, engine, kind))
        ]
        settle_deltas(engine, devices)
        branches = self._branches(frequency) + [device.earthing for device in devices if device.earthing]
        bases.complete(branches)
        if missing := bases.missing():
            self._problems.append(
                f"{self._file}: voltage bases are missing, for bus {_some(missing)}; "
                "end the script with Set VoltageBases=[each kV, line to line] and CalcVoltageBases"
            )
        if self._problems:
            raise InputError(*self._problems)
        if odd := bases.implausible(branches):
            self.warnings.append(f"The voltage is far from its base at bus {_some(odd)}; check VoltageBases.")
        if self._disabled:
            self.warnings.append(f"Disabled or disconnected elements were left out: {_some(self._disabled)}.")
        return Network(
            frequency,
            tuple(Bus(name, kv, *coordinates.get(name, ())) for name, kv in bases.kv.items()),
            tuple(source.on_base(bases.kv) for source in sources),
            tuple(branch for branch in branches if isinstance(branch, Line)),
            tuple(branch for branch in branches if isinstance(branch, Transformer)),
            tuple(branch for branch in branches if isinstance(branch, Shunt)),
            tuple(leg for device in devices for leg in device.legs),
        )

    def _read(self, kind: str, read: Callable[[str], T]) -> list[T]:
        """Read each enabled element of a class, and note the ones that cannot be modelled."""
        found = []
        for name in self._engine.each(kind):
            element = f"{kind}.{name}"
            if element.startswith(EARTH_PREFIX):
                continue
            enabled = self._engine.call("CktElement_Get_Enabled")
            if not enabled or (kind == "load" and is_disconnected(self._engine)):
                self._disabled.append(element)
                continue
            try:
                found.append(read(name))
            except (Unsupported, EngineError) as cause:
                place = self._places.get(element, self._file)
                self._problems.append(f"{place}: {element} cannot be modelled: {cause}")
        return found

    def _branches(self, frequency: float) -> list[Branch]:
        engine, opened = self._engine, self._close_everything()
        lines, transformers = LineReader(engine, frequency), TransformerReader(engine, frequency)
        readers: dict[str, Callable[[str, Openings], Branch]] = {
            "line": lines.line,
            "transformer": transformers.transformer,
            "capacitor": partial(lines.bank, "capacitor"),
            "reactor": partial(lines.bank, "reactor"),
        }

        def read(kind: str, name: str) -> Branch:
            return readers[kind](name, opened.get((kind, name), ()))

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
        if opened:
            engine.build_admittances()
        return opened
