"""Describe a solved OpenDSS circuit as a Network."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.opendss.bases import Bases
from rdm_pyomo.formats.opendss.element import Openings, Unsupported, openings
from rdm_pyomo.formats.opendss.engine import Engine, EngineError
from rdm_pyomo.formats.opendss.injectors import (
    GIC_SOURCE_KINDS,
    INJECTOR_KINDS,
    read_gic_source,
    read_injector,
    read_upfc,
)
from rdm_pyomo.formats.opendss.islands import EARTH_PREFIX
from rdm_pyomo.formats.opendss.legs import LEG_KINDS, Device, is_disconnected, read_device, settle_deltas
from rdm_pyomo.formats.opendss.lines import LineReader
from rdm_pyomo.formats.opendss.passive import read_passive
from rdm_pyomo.formats.opendss.sources import SolvedSource, SourceReader
from rdm_pyomo.formats.opendss.transformers import TransformerReader
from rdm_pyomo.grid.network import Admittance, Branch, Bus, Line, Network, Shunt, Transformer
from rdm_pyomo.wording import listing

T = TypeVar("T")

# With the sources, legs and injectors, these are all of OpenDSS's classes that carry current.
_BRANCH_KINDS = ("line", "transformer", "capacitor", "reactor", "autotrans", "fault", "gictransformer")


class CircuitReader:
    """Reads every element of the solved circuit, and gathers the assumptions and warnings."""

    def __init__(self, engine: Engine, file: str, places: dict[str, Place]) -> None:
        self._engine, self._file, self._places = engine, file, places
        self._problems: list[str] = []
        self._disabled: list[str] = []
        self.assumptions: list[str] = []
        self.warnings: list[str] = []

    def network(self, coordinates: dict[str, tuple[float, float]]) -> Network:
        """The network. Call this only once, since it leaves the circuit unsolved and its switches closed."""
        engine = self._engine
        frequency, bases = engine.call("Solution_Get_Frequency"), Bases(engine)
        supplies, of_sources = self._sources(frequency)
        devices, of_devices = self._devices()
        branches = [*self._branches(frequency), *of_sources, *of_devices]
        if self._problems:
            raise InputError(*self._problems)
        bases.complete(supplies, branches)
        self.assumptions += bases.assumptions()
        self.warnings += bases.warnings()
        if self._disabled:
            self.warnings.append(
                f"Disabled or disconnected elements were left out: {listing(self._disabled)}."
            )
        volts = {bus: 1e3 * kv / math.sqrt(3) for bus, kv in bases.kv.items()}
        return Network(
            frequency,
            tuple(Bus(name, kv, *coordinates.get(name, ())) for name, kv in bases.kv.items()),
            tuple(supply.on_base(bases.kv) for supply in supplies),
            tuple(branch for branch in branches if isinstance(branch, Line)),
            tuple(branch for branch in branches if isinstance(branch, Transformer)),
            tuple(branch for branch in branches if isinstance(branch, Shunt)),
            tuple(leg for device in devices for leg in device.legs(engine, volts[device.terminal.bus])),
            tuple(branch for branch in branches if isinstance(branch, Admittance)),
        )

    def _read(self, kind: str, read: Callable[[str], T]) -> list[T]:
        """Read each enabled element of a class, and note the ones that cannot be modelled."""
        found = []
        for name in self._engine.each(kind):
            element = f"{kind}.{name}"
            if element.startswith(EARTH_PREFIX):
                continue
            enabled = self._engine.call("CktElement_Get_Enabled")
            if not enabled or (kind in ("load", "vsource") and is_disconnected(self._engine)):
                self._disabled.append(element)
                continue
            try:
                found.append(read(name))
            except (Unsupported, EngineError) as cause:
                place = self._places.get(element, self._file)
                self._problems.append(f"{place}: {element} cannot be modelled: {cause}")
        return found

    def _sources(self, frequency: float) -> tuple[list[SolvedSource], list[Admittance]]:
        """The sources that give a voltage, and the impedances that sources add to the network."""
        reader = SourceReader(self._engine, frequency)
        found = self._read("vsource", reader.read)
        supplies = [each for each in found if isinstance(each, SolvedSource)]
        self.warnings += reader.warnings
        for element, cause in reader.idle.items():
            if supplies:
                self.warnings.append(f"{element} is only an impedance: {cause}.")
            else:
                self._problems.append(f"{self._places.get(element, self._file)}: {element}: {cause}")
        impedances = (each.branch if isinstance(each, SolvedSource) else each for each in found)
        return supplies, list(filter(None, impedances))

    def _devices(self) -> tuple[list[Device], list[Branch]]:
        """The elements that are modelled by their solved power, and the branches that come with them."""
        engine = self._engine
        devices = [
            each for kind in LEG_KINDS for each in self._read(kind, partial(read_device, engine, kind))
        ]
        for kind in INJECTOR_KINDS:
            devices += (
                each for some in self._read(kind, partial(read_injector, engine, kind)) for each in some
            )
        branches: list[Branch] = [device.earthing for device in devices if device.earthing]
        for kind in GIC_SOURCE_KINDS:
            branches += self._read(kind, partial(read_gic_source, engine, kind))
        for ratio, converter in self._read("upfc", partial(read_upfc, engine)):
            self.assumptions.append(f"upfc.{ratio.name} keeps the voltage ratio of the solved circuit.")
            branches.append(ratio)
            devices.append(converter)
        settle_deltas(engine, devices)
        doubted = defaultdict(list)
        for device in filter(lambda each: each.doubt, devices):
            doubted[device.doubt].append(f"{device.kind}.{device.name}")
        for doubt, names in doubted.items():
            self.warnings.append(f"{'Each of ' * (len(names) > 1)}{listing(names)} {doubt}.")
        return devices, branches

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
            """The branch with its own parameters if they give OpenDSS's admittance, else as that matrix."""
            state = opened.get((kind, name), ())
            if kind in readers:
                with suppress(Unsupported):
                    return readers[kind](name, state)
            return read_passive(engine, kind, name, state)

        return [branch for kind in _BRANCH_KINDS for branch in self._read(kind, partial(read, kind))]

    def _close_everything(self) -> dict[tuple[str, str], Openings]:
        """Note what is open, then close it: OpenDSS gives the admittance of closed conductors only.

        A disabled line is an open one, and so is a capacitor that is off, since a row may close them.
        """
        engine, opened = self._engine, {}
        for kind in _BRANCH_KINDS:
            for name in engine.each(kind):
                state = openings(engine)
                for terminal, positions in enumerate(state, 1):
                    for position in positions:
                        engine.call("CktElement_Close", terminal, position + 1)
                if kind in ("line", "capacitor") and self._switch_on(kind):
                    every = tuple(range(engine.call("CktElement_Get_NumConductors")))
                    state = (every, every) if kind == "line" else (every, *state[1:])
                if any(state):
                    opened[kind, name] = state
        if opened:
            engine.build_admittances()
        return opened

    def _switch_on(self, kind: str) -> bool:
        """Enable the active line or capacitor. Returns whether it was off."""
        engine = self._engine
        was_off = not engine.call("CktElement_Get_Enabled")
        if was_off:
            engine.call("CktElement_Set_Enabled", True)
        if kind == "capacitor" and "1" not in engine.word("states"):
            engine.call("Capacitors_Close")
            return True
        return was_off
