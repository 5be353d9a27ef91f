"""From a script to a Scenario: run it, solve the circuit, describe it."""

from pathlib import Path

import numpy as np

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.opendss.circuit import CircuitReader
from rdm_pyomo.formats.opendss.engine import EngineError, private_engine
from rdm_pyomo.formats.opendss.injectors import lone_injectors
from rdm_pyomo.formats.opendss.script import Script, Watcher
from rdm_pyomo.formats.opendss.syntax import ScriptError
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.validation import network_faults


def read_script(path: Path, watch: Watcher) -> Scenario:
    # Absurd figures overflow on their way to being refused.
    with private_engine() as engine, np.errstate(all="ignore"):
        script = Script(engine, path, watch)
        faulty_lines = script.run()
        if faulty_lines:
            raise InputError(*faulty_lines)
        watch(Place(str(path)))
        circuit = CircuitReader(engine, str(path), script.places)
        try:
            assumptions = script.solver.finish()
            network = circuit.network(script.coordinates)
        except (ScriptError, EngineError) as cause:
            raise InputError(f"{path}: {cause}") from None
    if faults := dict.fromkeys(network_faults(network)) or dict.fromkeys(lone_injectors(network)):
        raise InputError(*(f"{script.places.get(fault.element, path)}: {fault}" for fault in faults))
    warnings = (*script.warnings, *script.solver.warnings, *circuit.warnings)
    return Scenario(path.stem, network, assumptions=(*assumptions, *circuit.assumptions), warnings=warnings)
