"""The voltage base of each bus."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from rdm_pyomo.formats.opendss.element import tidy
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import EARTH, NEUTRAL, Branch, Transformer, Winding

_DEAD_KV = 1e-6
_PLAUSIBLE_PU = (0.5, 2.0)


class Bases:
    """Read from the solved circuit. Every figure is in kV, line to line."""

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

    def complete(self, branches: list[Branch]) -> None:
        """Give a bus without a base that of the bus at the other end of a line.

        A de-energised bus also takes one from a transformer's rating. It keeps its own only if that is
        much the same, since OpenDSS gives a bus that has no voltage the first base in the list.
        """
        for branch in branches:
            for terminal in branch.terminals:
                self.kv.setdefault(terminal.bus, 0.0)  # only disabled lines reach it
        settled = [bus for bus in self._solved if self.kv[bus]]
        waiting = self.kv.keys() - settled
        neighbours = _neighbours(branches) if waiting else {}
        for bus in settled:
            for other, rated in neighbours.get(bus, ()):
                if other in waiting and not (rated and other in self._solved):
                    if not math.isclose(self.kv[other], rated or self.kv[bus], rel_tol=0.1):
                        self.kv[other] = rated or self.kv[bus]
                    waiting.remove(other)
                    settled.append(other)
        for bus in waiting - self._solved.keys():  # joined to nothing that has a voltage, so any base will do
            self.kv[bus] = self.kv[bus] or max(self.kv.values())

    def missing(self) -> list[str]:
        return [bus for bus in self._solved if not self.kv[bus]]

    def implausible(self, branches: Iterable[Branch]) -> list[str]:
        """The buses whose phases are far from their base, as when VoltageBases lacks their level."""
        low, high = _PLAUSIBLE_PU
        odd = [bus for bus, kv in self._solved.items() if not low < kv / self.kv[bus] < high]
        ends = (end for branch in branches for end in branch.terminals) if odd else ()
        phased = {end.bus for end in ends if any(EARTH < node < NEUTRAL for node in end.nodes)}
        return [bus for bus in odd if bus in phased]


def _rated_kv(winding: Winding, phases: int) -> float:
    to_neutral = phases == 1 and any(node in (EARTH, NEUTRAL) for node in winding.terminal.nodes)
    return tidy(winding.kv * math.sqrt(3), digits=4) if to_neutral else winding.kv


def _neighbours(branches: list[Branch]) -> dict[str, list[tuple[str, float | None]]]:
    """For each bus, the buses one branch away, with their rated kV where the branch is a transformer."""
    neighbours: dict[str, list[tuple[str, float | None]]] = defaultdict(list)
    for branch in branches:
        ends: list[tuple[str, float | None]] = [(terminal.bus, None) for terminal in branch.terminals]
        if isinstance(branch, Transformer):
            ends = [(winding.terminal.bus, _rated_kv(winding, branch.phases)) for winding in branch.windings]
        for bus, _ in ends:
            neighbours[bus] += ends
    return neighbours
