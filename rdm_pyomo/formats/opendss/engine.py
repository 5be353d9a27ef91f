"""A private OpenDSS engine, through the C interface on which OpenDSSDirect.py is built.

OpenDSSDirect's own contexts are never freed, and its wrappers cost more than the calls they wrap.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from dss_python_backend import ffi, lib
from numpy.typing import NDArray

# These switches are shared by every engine of the process, so they are put back after use.
_SWITCHES = ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd")
_LOCK = threading.RLock()


class EngineError(Exception):
    """OpenDSS's own complaint, on one line."""


def _text(pointer: Any) -> str:
    return ffi.string(pointer).decode(errors="replace") if pointer else ""


class Engine:
    """Methods take the name of a function of the DSS C-API."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._error = lib.ctx_Error_Get_NumberPtr(context)
        self._doubles = ffi.new("double**"), ffi.new("int32_t[4]")
        self._integers = ffi.new("int32_t**"), ffi.new("int32_t[4]")

    def close(self) -> None:
        lib.DSS_Dispose_PDouble(self._doubles[0])
        lib.DSS_Dispose_PInteger(self._integers[0])
        lib.ctx_Dispose(self._context)

    def call(self, function: str, *arguments: Any) -> Any:
        result = getattr(lib, "ctx_" + function)(self._context, *arguments)
        if self._error[0]:
            message = _text(lib.ctx_Error_Get_Description(self._context))
            self._error[0] = 0
            raise EngineError(" ".join(message.split())[:400])
        return result

    def run(self, command: str) -> None:
        self.call("Text_Set_Command", command.encode(errors="replace"))

    def text(self, function: str, *arguments: Any) -> str:
        return _text(self.call(function, *arguments)).lower()

    def texts(self, function: str) -> list[str]:
        pointer, count = ffi.new("char***"), ffi.new("int32_t[4]")
        self.call(function, pointer, count)
        texts = [_text(pointer[0][k]).lower() for k in range(count[0])]
        lib.DSS_Dispose_PPAnsiChar(pointer, count[1])
        return texts

    def floats(self, function: str) -> list[float]:
        pointer, count = self._doubles
        self.call(function, pointer, count)
        return ffi.unpack(pointer[0], count[0]) if count[0] else []

    def integers(self, function: str) -> list[int]:
        pointer, count = self._integers
        self.call(function, pointer, count)
        return ffi.unpack(pointer[0], count[0]) if count[0] else []

    def complexes(self, function: str) -> NDArray[np.complex128]:
        pointer, count = self._doubles
        self.call(function, pointer, count)
        return np.frombuffer(ffi.buffer(pointer[0], count[0] // 2 * 16), complex).copy()

    def node_voltages(self) -> NDArray[np.complex128]:
        """The solution's own array, earth first. Writing to it changes what the elements see."""
        pointer = ffi.new("double**")
        self.call("YMatrix_getVpointer", pointer)
        return np.frombuffer(ffi.buffer(pointer[0], 16 * (self.call("Circuit_Get_NumNodes") + 1)), complex)

    def each(self, kind: str) -> Iterator[str]:
        """Make each object of a class the active one in turn, and give its name."""
        index = classes().index(kind) + 1
        for position in range(lib.Obj_GetCount(self._context, index)):
            handle = lib.Obj_GetHandleByIdx(self._context, index, position + 1)
            lib.Obj_Activate(handle, True)
            yield _text(lib.Obj_GetName(handle)).lower()

    def has(self, kind: str, name: str) -> bool:
        return bool(lib.Obj_GetHandleByName(self._context, classes().index(kind) + 1, name.encode()))

    def number(self, kind: str, name: str) -> float:
        """A numeric property of the active circuit element, with all its digits."""
        return lib.Obj_GetFloat64(self.call("CktElement_Get_Pointer"), properties(kind).index(name) + 1)

    def numbers(self, kind: str, name: str) -> list[float]:
        pointer, count = self._doubles
        handle = self.call("CktElement_Get_Pointer")
        lib.Obj_GetFloat64Array(pointer, count, handle, properties(kind).index(name) + 1)
        return ffi.unpack(pointer[0], count[0]) if count[0] else []

    def word(self, name: str) -> str:
        """A property of the active object, as OpenDSS writes it."""
        self.call("DSSProperty_Set_Name", name.encode())
        return self.text("DSSProperty_Get_Val")

    def _property_names(self, kind: str) -> tuple[str, ...]:
        self.run("new circuit.sample")
        lib.Obj_New(self._context, classes().index(kind) + 1, b"sample", True, True)
        return tuple(self.texts("DSSElement_Get_AllPropertyNames"))


@contextmanager
def private_engine() -> Iterator[Engine]:
    """An engine that leaves the working directory and the caller's own circuit alone."""
    with _LOCK:
        before = {switch: getattr(lib, f"DSS_Get_{switch}")() for switch in _SWITCHES}
        for switch in _SWITCHES:
            getattr(lib, f"DSS_Set_{switch}")(False)
        engine = Engine(lib.ctx_New())
        try:
            yield engine
        finally:
            engine.close()
            for switch, value in before.items():
                getattr(lib, f"DSS_Set_{switch}")(value)


@functools.cache
def classes() -> tuple[str, ...]:
    with private_engine() as engine:
        return tuple(engine.texts("DSS_Get_Classes"))


@functools.cache
def properties(kind: str) -> tuple[str, ...]:
    """A class's property names, in the order that positional values follow."""
    with private_engine() as engine:
        return engine._property_names(kind)


@functools.cache
def keywords(kind: str) -> tuple[str, ...]:
    """The names of each "Command" or "Option", in the order that settles an abbreviation."""
    with private_engine() as engine:
        count = engine.call(f"DSS_Executive_Get_Num{kind}s")
        return tuple(engine.text(f"DSS_Executive_Get_{kind}", k + 1) for k in range(count))
