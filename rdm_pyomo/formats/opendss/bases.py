"""The voltage base of each bus."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rdm_pyomo.formats.opendss.element import tidy
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.formats.opendss.sources import SolvedSource
from rdm_pyomo.grid.network import EARTH, NEUTRAL, Admittance, Branch, Line, Transformer, Winding, same_level
from rdm_pyomo.wording import listing

_DEAD_KV = 1e-6
# A base that is wrong by more than this factor is unusable, since a phase could not be told from a neutral.
_FAR = 2.8


def _is_near(first: float, second: float) -> bool:
    return first < _FAR * second and second < _FAR * first


class Bases:
    """The buses' voltage bases in the solved circuit, in kV between lines."""

    def __init__(self, engine: Engine) -> None:
        #: zero where OpenDSS has no base
        self.kv: dict[str, float] = {}
        self._solved: dict[str, float] = {}  # of the highest phase, at the buses that have a voltage
        for index, bus in enumerate(engine.texts("Circuit_Get_AllBusNames")):
            engine.call("Circuit_SetActiveBusi", index)
            base = engine.call("Bus_Get_kVBase") * math.sqrt(3)
            self.kv[bus] = tidy(base) if 0 < base < math.inf else 0.0
            highest = float(np.abs(engine.complexes("Bus_Get_Voltages")).max(initial=0)) * math.sqrt(3) / 1e3
            if highest > _DEAD_KV:
                self._solved[bus] = highest
        #: the levels of each autotransformer, which its admittance does not keep
        self._rated: dict[tuple[str, str], list[float]] = {}
        for name in engine.each("autotrans"):
            to_lines = math.sqrt(3) if engine.call("CktElement_Get_NumPhases") == 1 else 1
            self._rated["autotrans", name] = [
                tidy(kv * to_lines, digits=5) for kv in engine.numbers("autotrans", "kvs")
            ]
        self._derived: list[str] = []
        self._replaced: list[str] = []

    def complete(self, supplies: list[SolvedSource], branches: list[Branch]) -> None:
        """Give a bus with no usable base that of the source or winding that feeds it.

        A de-energised bus keeps its own base only if that is much the same, since OpenDSS gives a bus that
        has no voltage the first base in the list.
        """
        for branch in branches:
            for terminal in branch.terminals:
                self.kv.setdefault(terminal.bus, 0.0)  # only disabled elements reach such a bus
        doubtful = {bus for bus, kv in self.kv.items() if not _is_near(self._solved.get(bus, 0), kv)}
        if not doubtful:
            return
        for bus, rated, by_phase in self._levels(supplies, branches, doubtful):
            own = self.kv[bus]
            if bus not in self._solved:
                self.kv[bus] = own if math.isclose(own, rated, rel_tol=0.1) else rated
            elif not own or (by_phase and not _is_near(rated, own)):
                self.kv[bus] = rated
                (self._replaced if own else self._derived).append(bus)
        highest = max(self.kv.values())
        for bus in doubtful:  # what is left is joined to no source, so any base will do
            self.kv[bus] = self.kv[bus] or highest

    def _levels(
        self, supplies: list[SolvedSource], branches: list[Branch], doubtful: set[str]
    ) -> Iterator[tuple[str, float, bool]]:
        """Yields each bus whose base is in doubt, with its rated kV and whether a phase conductor led to it.

        The walk goes outward from the sources and the buses with good bases. The caller must set each bus's
        base before it asks for the next, since the buses beyond take theirs from it.
        """
        waiting, settled = set(doubtful), [bus for bus in self.kv if bus not in doubtful]
        for supply in supplies:
            if supply.source.bus in waiting:
                yield supply.source.bus, supply.rated_kv, True
                waiting.remove(supply.source.bus)
                settled.append(supply.source.bus)
        neighbours = self._neighbours(branches)
        # A neutral may be bonded to that of another level, so phases are followed first.
        for through_neutrals in False, True:
            for bus in settled:
                for other, rated, is_phase in neighbours.get(bus, ()):
                    if other in waiting and (is_phase or through_neutrals):
                        # A regulator's rated voltage may differ a little from its bus's, but that is no new
                        # level.
                        is_new = rated and not same_level(rated, self.kv[bus])
                        yield other, (is_new and rated) or self.kv[bus], not through_neutrals
                        waiting.remove(other)
                        settled.append(other)

    def _neighbours(self, branches: list[Branch]) -> dict[str, list[tuple[str, float | None, bool]]]:
        """For each bus: the buses one branch away, any rated kV there, and whether a phase leads there."""
        neighbours: dict[str, list[tuple[str, float | None, bool]]] = defaultdict(list)
        for branch in branches:
            buses = [terminal.bus for terminal in branch.terminals]
            rated: list[float | None] = [None] * len(buses)
            if isinstance(branch, Transformer):
                rated = [_rated_kv(winding, branch.phases) for winding in branch.windings]
            elif isinstance(branch, Admittance):
                rated = list(self._rated.get((branch.kind, branch.name), rated))
            is_phase = not isinstance(branch, Line) or any(
                EARTH < node < NEUTRAL for terminal in branch.terminals for node in terminal.nodes
            )
            for bus in buses:
                neighbours[bus] += [(other, kv, is_phase) for other, kv in zip(buses, rated, strict=True)]
        return neighbours

    def assumptions(self) -> Iterator[str]:
        if self._derived:
            levels = sorted({self.kv[bus] for bus in self._derived}, reverse=True)
            yield (
                f"The script gives no voltage base to bus {listing(self._derived)}, so the base is that of "
                f"the source or winding that feeds the bus: {listing([f'{kv:g}' for kv in levels])} kV."
            )

    def warnings(self) -> Iterator[str]:
        if self._replaced:
            yield (
                f"The voltage base of bus {listing(self._replaced)} is far from the rating of what feeds "
                "it, which is taken as its base instead. Either VoltageBases lacks that level, or the bus's "
                "first node, by which OpenDSS chooses, is not live."
            )


def _rated_kv(winding: Winding, phases: int) -> float:
    to_neutral = phases == 1 and not all(EARTH < node < NEUTRAL for node in winding.terminal.nodes)
    return tidy(winding.kv * math.sqrt(3), digits=4) if to_neutral else winding.kv
