"""Reading the input and loading the solvers side by side, without the unused parts of libraries."""

import importlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

from rdm_pyomo.formats.meanwhile import meanwhile

_SET_BY_NUMPY = ("OPENBLAS_MAIN_FREE", "GOTOBLAS_MAIN_FREE")  # as it loads, unless they are set already
_LOADED_BY_SCIPY = ("f2py", "testing", "polynomial")  # parts of NumPy
_LOADED_BY_PYOMO = ("numpy.testing", "scipy.stats", "scipy.integrate", "scipy.spatial")
_FOR_ANY_ESTIMATE = ("formats.table", "analysis.findings", "methods.rdm.contractor", "report.folder")


class _Deferred(ModuleType):
    """Stands for a module, and imports it when it is first used."""

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


def loading_solvers(network: str) -> AbstractContextManager[None]:
    """They load while a reader in the block waits, or else at its end, so that bad input is told at once."""
    if network.lower().endswith(".dss") and "numpy" not in sys.modules:
        _start_opendss()
    _load_readers()
    return meanwhile(_load_solvers)


def _start_opendss() -> None:
    """It sleeps for a tenth of a second as it starts, and the readers load meanwhile."""
    for name in _SET_BY_NUMPY:  # the environment must not move while OpenDSS reads it
        os.environ.setdefault(name, "1")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_load_readers)
        importlib.import_module("dss_python_backend")


def _load_readers() -> None:
    numpy = importlib.import_module("numpy")
    for name in _LOADED_BY_SCIPY:
        vars(numpy).setdefault(name, _Deferred(f"numpy.{name}"))
    importlib.import_module("rdm_pyomo.formats.scenarios")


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
