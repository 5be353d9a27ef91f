"""Run the script's own Solve commands, and then a last and more precise solution."""

from collections.abc import Iterator

import numpy as np

from rdm_pyomo.formats.opendss.element import openings
from rdm_pyomo.formats.opendss.engine import Engine, EngineError
from rdm_pyomo.formats.opendss.islands import EARTH_PREFIX, Earths
from rdm_pyomo.formats.opendss.legs import is_disconnected
from rdm_pyomo.formats.opendss.syntax import Argument, ScriptError
from rdm_pyomo.formats.opendss.vetting import MAX_ITERATIONS
from rdm_pyomo.formats.text import MAX_NODES
from rdm_pyomo.wording import listing

MAX_NODE_STEPS = 30_000_000  # nodes times time steps, over the whole script; past it, a series is cut short
_LAST_STEPS = 24
_LEAST_NODES = 100  # what a step costs however small the circuit is
_POWER_FLOW_MODES = ("s", "da", "y", "du", "t", "p")  # snapshot, daily, yearly, duty cycle, time, peak day
_SNAPSHOT = 0


class Solver:
    """Keeps track of the solution mode, so that power flows are run and other studies are skipped."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._in_study = False  # a fault, harmonic, dynamic or random study, which is not run
        self._bases_listed = False
        self._node_steps = 0
        self._opened_loads: set[str] = set()
        self._earths = Earths(engine)
        self._solved_faults: set[str] | None = None  # those of the last power flow; None before the first
        self.warnings: list[str] = []

    @property
    def has_left_power_flow(self) -> bool:
        """Whether the script has solved a power flow, and gone on to a study."""
        return self._in_study and self._solved_faults is not None

    def clear(self) -> None:
        self._engine.run("clear")
        self._in_study = self._bases_listed = False
        self._solved_faults = None
        self._opened_loads.clear()
        self._earths = Earths(self._engine)

    def set(self, option: Argument) -> str | None:
        """Pass on one option of a Set command. Returns a warning, if there is one."""
        self._bases_listed |= option.name == "voltagebases"
        if option.name == "mode":
            self._in_study = not option.value.lower().startswith(_POWER_FLOW_MODES)
            if self._in_study:
                return f"mode {option.value[:80]} is not a power flow, so its solutions were skipped."
        if not self._in_study or option.name not in ("frequency", "number", "stepsize", "h"):
            self._engine.run(f"set {option}")
        return None

    def note_opening(self) -> None:
        """Call this after an Open command, which leaves the opened element as the active one."""
        element = self._engine.text("CktElement_Get_Name")
        if element.startswith("load."):
            self._opened_loads.add(element)

    def _disable_open_loads(self) -> list[str]:
        """OpenDSS goes on injecting an open load's last current, or uninitialised memory if it has none."""
        engine, disabled = self._engine, []
        for load in sorted(self._opened_loads):
            engine.call("Circuit_SetActiveElement", load.encode())
            if engine.call("CktElement_Get_Enabled") and any(openings(engine)):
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
        steps = max(self._engine.call("Solution_Get_Number"), 1) if self._timed() else 1
        is_too_long = steps > _LAST_STEPS and self._node_steps + nodes * steps > MAX_NODE_STEPS
        self._node_steps += nodes * (_LAST_STEPS if is_too_long else steps)
        if self._node_steps > 2 * MAX_NODE_STEPS:
            raise ScriptError(
                f"the script solves more than the limit of {2 * MAX_NODE_STEPS:,} nodes times time steps; "
                "take out the time series, or set the hour that you want and number=1"
            )
        self._solved_faults = set(self._faults())
        if not is_too_long:
            return self._solve()
        engine, skipped = self._engine, steps - _LAST_STEPS
        hours = skipped * engine.call("Solution_Get_StepSize") / 3600
        engine.call("Solution_Set_dblHour", engine.call("Solution_Get_dblHour") + hours)
        engine.call("Solution_Set_Number", _LAST_STEPS)
        warning = self._solve()
        engine.call("Solution_Set_Number", steps)
        return warning or (
            f"only the last {_LAST_STEPS} of these {steps:,} time steps were solved, so taps, capacitors and "
            "batteries may not be where the whole series would leave them."
        )

    def _faults(self) -> Iterator[str]:
        """Make each enabled fault of the script's the active element in turn."""
        for name in self._engine.each("fault"):
            if not f"fault.{name}".startswith(EARTH_PREFIX) and self._engine.call("CktElement_Get_Enabled"):
                yield f"fault.{name}"

    def _leave_out_faults_of_study(self) -> None:
        unsolved = []
        for fault in self._faults():
            if fault not in (self._solved_faults or ()):
                self._engine.call("CktElement_Set_Enabled", False)
                unsolved.append(fault)
        if unsolved:
            self.warnings.append(f"Only a study that is skipped has {listing(unsolved)}, so it was left out.")

    def _solve(self) -> str | None:
        open_loads = self._disable_open_loads()
        try:
            self._earths.update()
            self._engine.run("solve")
        except EngineError as cause:  # only a warning, since the final solution is allowed more iterations
            return f"this Solve did not finish: {cause}"
        finally:
            for load in open_loads:  # the script may close it later
                self._engine.call("Circuit_Enable", load.encode())
        return None

    def _timed(self) -> bool:
        return bool(self._engine.call("Solution_Get_Mode") != _SNAPSHOT)

    def finish(self) -> list[str]:
        """Solve precisely, at the time that the script has reached. Returns the assumptions made."""
        engine = self._engine
        if not engine.call("DSS_Get_NumCircuits"):
            raise ScriptError("there is no source: the script has no New Circuit")
        if not engine.call("Vsources_Get_First"):
            raise ScriptError("there is no source: every Vsource is disabled")
        if self._in_study:
            self._leave_out_faults_of_study()
        self.check_size()
        assumptions = ["The file's taps and capacitor states are those of its solved circuit."]
        if self._bases_listed and not self._has_bases():  # as in what Save Circuit writes
            self.calculate_bases()
            assumptions.append("The script only lists its voltage bases, so CalcVoltageBases was run.")
        open_loads = self._disable_open_loads()
        try:
            converged = self._converge()
        except EngineError as cause:
            raise ScriptError(f"the circuit does not converge in OpenDSS: {cause}") from None
        if not converged:
            raise ScriptError(
                "the circuit does not converge in OpenDSS; check the units of loads, lengths and voltages"
            )
        for load in open_loads:
            engine.call("Circuit_SetActiveElement", load.encode())
            if not is_disconnected(engine):  # so that it is refused by name, rather than left out
                engine.call("CktElement_Set_Enabled", True)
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
        try:
            if self._iterate(1e-10):
                return True
        except EngineError as cause:
            if "control iterations" not in str(cause).lower():
                raise
            self.warnings.append("The controls hunt in OpenDSS, so they were stopped where they stood.")
            self._engine.run("set controlmode=off")
            return self._converge()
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
