"""Guaranteed interval state estimation for unbalanced three-phase distribution feeders."""

import importlib
from typing import TYPE_CHECKING, Any

from rdm_pyomo.errors import InputError

if TYPE_CHECKING:
    from rdm_pyomo.api.calibrate import calibrate
    from rdm_pyomo.api.capacity import capacity
    from rdm_pyomo.api.estimate import ContradictionError, Estimator, estimate
    from rdm_pyomo.api.place import place
    from rdm_pyomo.api.result import Result
    from rdm_pyomo.api.series import estimate_series
    from rdm_pyomo.arithmetic.rdm import RDM
    from rdm_pyomo.formats.scenarios import read_scenario
    from rdm_pyomo.models.scenario import scenario_model

__version__ = "0.2.0"

__all__ = [
    "RDM",
    "ContradictionError",
    "Estimator",
    "InputError",
    "Result",
    "calibrate",
    "capacity",
    "estimate",
    "estimate_series",
    "place",
    "read_scenario",
    "scenario_model",
]

# Imported on first use, so that the command line answers without loading the solvers.
_MODULES = {
    "RDM": "arithmetic.rdm",
    "ContradictionError": "api.estimate",
    "Estimator": "api.estimate",
    "Result": "api.result",
    "calibrate": "api.calibrate",
    "capacity": "api.capacity",
    "estimate": "api.estimate",
    "estimate_series": "api.series",
    "place": "api.place",
    "read_scenario": "formats.scenarios",
    "scenario_model": "models.scenario",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rdm_pyomo' has no attribute '{name}'")
    return getattr(importlib.import_module(f"rdm_pyomo.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
