"""Earth the parts that no source reaches: OpenDSS cannot solve a circuit in which one of them floats."""

from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.formats.opendss.syntax import quote

#: how the names of these earths start; they are no part of the network that is read
EARTH_PREFIX = "fault.rdm_pyomo_earth_"
_OHMS = 1e6  # so high that it does no harm if a control closes a switch onto it


class Earths:
    """Weak earths on the de-energised nodes, which are moved as the script opens and closes switches."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._placed: list[str] = []
        self._defined = 0

    def update(self) -> None:
        """Earth each node that is dead now, and no other."""
        engine, dead = self._engine, self._dead_nodes()
        if dead == self._placed:
            return
        for k in range(len(self._placed)):
            engine.run(f"edit {EARTH_PREFIX}{k} enabled=no")
        for k, node in enumerate(dead):
            command = "edit" if k < self._defined else "new"
            engine.run(f"{command} {EARTH_PREFIX}{k} phases=1 bus1={quote(node)} r={_OHMS} enabled=yes")
        self._placed, self._defined = dead, max(self._defined, len(dead))

    def _dead_nodes(self) -> list[str]:
        engine = self._engine
        coupled = engine.couplings()
        queue = [
            node - 1
            for _ in engine.each("vsource")
            if engine.call("CktElement_Get_Enabled")
            for node in engine.integers("CktElement_Get_NodeRef")
            if node
        ]
        reached = set(queue)
        for node in queue:
            queue += (other for other in coupled[node] if other not in reached)
            reached.update(coupled[node])
        if len(reached) == len(coupled):
            return []
        names = engine.texts("Circuit_Get_YNodeOrder")
        return sorted(name for node, name in enumerate(names) if node not in reached)
