"""Reading the input and loading the solvers side by side, without the unused parts of libraries."""

import importlib
import sys
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

from rdm_pyomo.formats.meanwhile import meanwhile

_LOADED_BY_SCIPY = ("f2py", "testing", "polynomial")  # parts of NumPy
_LOADED_BY_PYOMO = ("numpy.testing", "scipy.stats", "scipy.integrate", "scipy.spatial")
_FOR_ANY_ESTIMATE = ("formats.table", "analysis.findings", "methods.rdm.contractor", "report.folder")


class _Deferred(ModuleType):
    """Stands for a module, and imports it when it is first used."""

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


def loading_solvers() -> AbstractContextManager[None]:
    """They load while a reader in the block waits, or else at its end, so that bad input is told at once."""
    numpy = importlib.import_module("numpy")
    for name in _LOADED_BY_SCIPY:
        vars(numpy).setdefault(name, _Deferred(f"numpy.{name}"))
    return meanwhile(_load_solvers)


def _load_solvers() -> None:
    importlib.import_module("scipy.sparse")
    deferred = {name: _Deferred(name) for name in _LOADED_BY_PYOMO if name not in sys.modules}
    sys.modules.update(deferred)
    try:
        importlib.import_module("pyomo.common.dependencies")
    finally:
        for name in deferred:
            del sys.modules[name]
    for name in _FOR_ANY_ESTIMATE:
        importlib.import_module(f"rdm_pyomo.{name}")
