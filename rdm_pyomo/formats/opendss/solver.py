"""The script's own Solve commands, and a last, precise solution."""

import numpy as np

from rdm_pyomo.formats.limits import MAX_NODES
from rdm_pyomo.formats.opendss.engine import Engine, EngineError
from rdm_pyomo.formats.opendss.islands import Earths
from rdm_pyomo.formats.opendss.legs import is_disconnected
from rdm_pyomo.formats.opendss.syntax import Field, ScriptError
from rdm_pyomo.formats.opendss.vetting import MAX_ITERATIONS

MAX_NODE_STEPS = 30_000_000  # nodes times time steps, over the whole script
_LEAST_NODES = 100  # what a step costs however small the circuit is
_POWER_FLOW_MODES = ("s", "da", "y", "du", "t")  # snapshot, daily, yearly, duty cycle, time
_SNAPSHOT = 0


class Solver:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._in_study = False  # a fault, harmonic, dynamic or random study, which is not run
        self._bases_listed = False
        self._node_steps = 0
        self._opened_loads: set[str] = set()
        self._earths = Earths(engine)

    def clear(self) -> None:
        self._engine.run("clear")
        self._in_study = self._bases_listed = False
        self._opened_loads.clear()
        self._earths = Earths(self._engine)

    def set(self, option: Field) -> str | None:
        """Returns a warning, if there is one."""
        self._bases_listed |= option.name == "voltagebases"
        if option.name == "mode":
            self._in_study = not option.value.lower().startswith(_POWER_FLOW_MODES)
            if self._in_study:
                return f"mode {option.value[:80]} is not a power flow, so its solutions were skipped."
        if not self._in_study or option.name not in ("frequency", "number", "stepsize", "h"):
            self._engine.run(f"set {option}")
        return None

    def note_opening(self) -> None:
        """Follows an Open command, which leaves its element the active one."""
        element = self._engine.text("CktElement_Get_Name")
        if element.startswith("load."):
            self._opened_loads.add(element)

    def _disable_open_loads(self) -> list[str]:
        """OpenDSS goes on injecting an open load's last current, or uninitialised memory if it has none."""
        engine, disabled = self._engine, []
        for load in sorted(self._opened_loads):
            engine.call("Circuit_SetActiveElement", load.encode())
            if engine.call("CktElement_Get_Enabled") and is_disconnected(engine):
                engine.call("CktElement_Set_Enabled", False)
                disabled.append(load)
        return disabled

    def check_size(self) -> int:
        """The number of nodes, which must be within the limit."""
        self._engine.run("makebuslist")
        nodes: int = self._engine.call("Circuit_Get_NumNodes")
        if nodes > MAX_NODES:
            raise ScriptError(f"the circuit has {nodes:,} nodes, and the limit is {MAX_NODES:,}")
        return nodes

    def calculate_bases(self) -> None:
        self.check_size()
        self._earths.update()
        self._engine.run("calcvoltagebases")

    def solve(self) -> str | None:
        """Run a Solve of the script, since it moves taps and switches. Returns a warning, if there is one."""
        if self._in_study:
            return None
        nodes = max(self.check_size(), _LEAST_NODES)
        self._node_steps += nodes * (max(self._engine.call("Solution_Get_Number"), 1) if self._timed() else 1)
        if self._node_steps > MAX_NODE_STEPS:
            raise ScriptError(
                f"the script solves more than the limit of {MAX_NODE_STEPS:,} nodes times time steps; "
                "take out the time series, or set the hour that you want and number=1"
            )
        open_loads = self._disable_open_loads()
        try:
            self._earths.update()
            self._engine.run("solve")
        except EngineError as cause:  # the last solution has more iterations, and decides
            return f"this Solve did not finish: {cause}"
        finally:
            for load in open_loads:  # the script may close it later
                self._engine.call("Circuit_Enable", load.encode())
        return None

    def _timed(self) -> bool:
        return bool(self._engine.call("Solution_Get_Mode") != _SNAPSHOT)

    def finish(self) -> list[str]:
        """Solve precisely, at the time that the script has reached. Returns what is then assumed."""
        engine = self._engine
        if not engine.call("DSS_Get_NumCircuits"):
            raise ScriptError("there is no source: the script has no New Circuit")
        if not engine.call("Vsources_Get_First"):
            raise ScriptError("there is no source: every Vsource is disabled")
        self.check_size()
        assumptions = ["Taps and capacitor states are those of the solved circuit, then fixed."]
        if self._bases_listed and not self._has_bases():  # as in what Save Circuit writes
            self.calculate_bases()
            assumptions.append("The script only lists its voltage bases, so CalcVoltageBases was run.")
        self._disable_open_loads()
        try:
            converged = self._converge()
        except EngineError as cause:
            raise ScriptError(f"the circuit does not converge in OpenDSS: {cause}") from None
        if not converged:
            raise ScriptError(
                "the circuit does not converge in OpenDSS; check the units of loads, lengths and voltages"
            )
        if self._timed():
            mode, hour = engine.text("Solution_Get_ModeID"), engine.call("Solution_Get_dblHour")
            assumptions.append(f"The solved circuit is that of hour {hour:g} in the script's {mode} mode.")
        return assumptions

    def _has_bases(self) -> bool:
        for index in range(self._engine.call("Circuit_Get_NumBuses")):
            self._engine.call("Circuit_SetActiveBusi", index)
            if self._engine.call("Bus_Get_kVBase"):
                return True
        return False

    def _converge(self) -> bool:
        self._engine.run(f"set maxiterations={MAX_ITERATIONS} maxcontroliter={MAX_ITERATIONS}")
        if self._iterate(1e-10):
            return True
        # Rounding alone moves an unearthed winding's potential, by 1e-5 pu on the IEEE 9500-node feeder.
        # So OpenDSS's default tolerance will do, if all those iterations have moved nothing further.
        before = self._engine.node_voltages().copy()
        if self._iterate(1e-8):
            return True
        after = self._engine.node_voltages()
        return (
            len(before) == len(after)
            and np.allclose(before, after, rtol=1e-3, atol=1)
            and self._iterate(1e-4)
        )

    def _iterate(self, tolerance: float) -> bool:
        engine = self._engine
        engine.run(f"set tolerance={tolerance}")
        self._earths.update()
        engine.call("Solution_SolveSnap") if self._timed() else engine.run("solve")
        return bool(engine.call("Solution_Get_Converged"))
