"""Read an OpenDSS script, without writing a file, starting a program or touching the caller's circuit."""

from pathlib import Path

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.opendss.circuit import CircuitReader
from rdm_pyomo.formats.opendss.engine import EngineError, private_engine
from rdm_pyomo.formats.opendss.script import Script
from rdm_pyomo.formats.opendss.syntax import ScriptError
from rdm_pyomo.grid.scenario import Scenario


def read_opendss(path: Path) -> Scenario:
    """The circuit that the script leaves behind, as OpenDSS solves it."""
    # Absurd figures overflow on their way to being refused.
    with private_engine() as engine, np.errstate(all="ignore"):
        script = Script(engine, path)
        script.run()
        circuit = CircuitReader(engine, str(path), script.places)
        try:
            circuit.refuse_unmodelled()
            assumptions = script.solver.finish()
            network = circuit.network(script.coordinates)
        except (ScriptError, EngineError) as cause:
            raise InputError(f"{path}: {cause}") from None
    warnings = (*script.warnings, *circuit.warnings)
    return Scenario(path.stem, network, assumptions=tuple(assumptions), warnings=warnings)
