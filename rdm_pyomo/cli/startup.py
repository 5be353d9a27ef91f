"""Loading Pyomo in the command's own process, at half the cost."""

import importlib
import sys
from types import ModuleType
from typing import Any

_UNUSED = ("scipy.stats", "scipy.integrate", "scipy.spatial")


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


def load_pyomo() -> None:
    """On finding SciPy, Pyomo imports parts that nothing here uses. Those now wait until they are used."""
    importlib.import_module("scipy.sparse")
    deferred = {name: _Deferred(name) for name in _UNUSED if name not in sys.modules}
    sys.modules.update(deferred)
    try:
        importlib.import_module("pyomo.common.dependencies")
    finally:
        for name in deferred:
            del sys.modules[name]
