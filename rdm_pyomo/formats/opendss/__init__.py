"""Read an OpenDSS script."""

from pathlib import Path

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.opendss.circuit import CircuitReader
from rdm_pyomo.formats.opendss.engine import EngineError, private_engine
from rdm_pyomo.grid.scenario import Scenario


def read_opendss(path: Path) -> Scenario:
    """The circuit that the script leaves behind, as OpenDSS solves it."""
    with private_engine() as engine:
        try:
            engine.run(f'redirect "{path.resolve()}"')
            network = CircuitReader(engine, str(path)).network({})
        except EngineError as error:
            raise InputError(f"{path}: {error}") from None
    assumptions = ("Taps and capacitor states are those of the solved circuit, then fixed.",)
    return Scenario(path.stem, network, assumptions=assumptions)
