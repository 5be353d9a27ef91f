"""A private OpenDSS engine, through the C interface on which OpenDSSDirect.py is built.

OpenDSSDirect's own contexts are never freed, and its wrappers cost more than the calls they wrap.
"""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from dss_python_backend import ffi, lib
from numpy.typing import NDArray

# These switches are shared by every engine of the process, so they are put back after use.
_SWITCHES = ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd")
_WHOLE_MATRIX = 2


class EngineError(Exception):
    """OpenDSS's own complaint, on one line."""


def _text(pointer: Any) -> str:
    return ffi.string(pointer).decode(errors="replace") if pointer else ""


def _plainly(message: str) -> str:
    if singular := re.search(r'Matrix Inversion Error for (\w+) "(.*?)"', message):
        element = ".".join(singular.groups()).lower()
        return f"{element} has no impedance, which OpenDSS cannot solve; give it a little, as switch=yes does"
    return " ".join(message.split())[:400]


class Engine:
    """One OpenDSS context. Its methods take the name of a function of the DSS C-API."""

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
            raise EngineError(_plainly(message))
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

    def build_admittances(self) -> None:
        self.call("Solution_BuildYMatrix", _WHOLE_MATRIX, True)

    def couplings(self) -> list[list[int]]:
        """For each node, counted from 0, the nodes that an admittance ties it to."""
        self.build_admittances()
        size, count = ffi.new("uint32_t*"), ffi.new("uint32_t*")
        starts, rows, values = ffi.new("int32_t**"), ffi.new("int32_t**"), ffi.new("double**")
        try:
            self.call("YMatrix_GetCompressedYMatrix", True, size, count, starts, rows, values)
            if not values[0]:
                raise EngineError("OpenDSS cannot build the circuit's admittance matrix")
            nodes, siemens = ffi.unpack(rows[0], count[0]), ffi.unpack(values[0], 2 * count[0])
            return [
                [nodes[k] for k in range(start, end) if siemens[2 * k] or siemens[2 * k + 1]]
                for start, end in itertools.pairwise(ffi.unpack(starts[0], size[0] + 1))
            ]
        finally:
            lib.DSS_Dispose_PInteger(starts)
            lib.DSS_Dispose_PInteger(rows)
            lib.DSS_Dispose_PDouble(values)

    def each(self, kind: str) -> Iterator[str]:
        """Make each circuit element of a class the active one in turn, and give its name."""
        index = vocabulary().classes.index(kind) + 1
        for position in range(lib.Obj_GetCount(self._context, index)):
            handle = lib.Obj_GetHandleByIdx(self._context, index, position + 1)
            lib.Obj_Activate(handle, False)  # True would search a list for each object
            lib.Obj_Circuit_Set_ActiveCktElement(handle)
            if kind in ("line", "transformer", "capacitor"):  # their own functions go by the class's list
                self.call(f"{kind.title()}s_Set_idx", position + 1)
            yield _text(lib.Obj_GetName(handle)).lower()

    def has(self, kind: str, name: str) -> bool:
        return bool(
            lib.Obj_GetHandleByName(self._context, vocabulary().classes.index(kind) + 1, name.encode())
        )

    def number(self, kind: str, name: str) -> float:
        """A numeric property of the active circuit element, with all its digits."""
        return lib.Obj_GetFloat64(
            self.call("CktElement_Get_Pointer"), vocabulary().properties[kind].index(name) + 1
        )

    def numbers(self, kind: str, name: str) -> list[float]:
        pointer, count = self._doubles
        handle = self.call("CktElement_Get_Pointer")
        lib.Obj_GetFloat64Array(pointer, count, handle, vocabulary().properties[kind].index(name) + 1)
        return ffi.unpack(pointer[0], count[0]) if count[0] else []

    def order_of_setting(self, kind: str, name: str, properties: tuple[str, ...]) -> list[int]:
        """For each of an object's properties, a number that grows as they are set; 0 if it never was."""
        handle = lib.Obj_GetHandleByName(self._context, vocabulary().classes.index(kind) + 1, name.encode())
        if not handle:
            return [0] * len(properties)
        order, known = lib.Obj_GetPropSeqPtr(handle), vocabulary().properties[kind]
        return [order[known.index(each) + 1] for each in properties]

    def word(self, name: str) -> str:
        """A property of the active object, as OpenDSS writes it."""
        self.call("DSSProperty_Set_Name", name.encode())
        return self.text("DSSProperty_Get_Val")

    def property_names(self, index: int) -> tuple[str, ...]:
        """The property names of the class with this index. It creates a sample object to find them."""
        lib.Obj_New(self._context, index + 1, b"sample", True, True)
        return tuple(self.texts("DSSElement_Get_AllPropertyNames"))


@contextmanager
def private_engine() -> Iterator[Engine]:
    """An engine that leaves the working directory and the caller's own circuit alone."""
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


class Vocabulary(NamedTuple):
    """OpenDSS's keywords, in its own order. That order assigns unnamed values and resolves abbreviations."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    classes: tuple[str, ...]
    properties: dict[str, tuple[str, ...]]


@cache
def vocabulary() -> Vocabulary:
    """OpenDSS's words. They are not read on import, so that only the child process calls OpenDSS."""
    with private_engine() as engine:

        def keywords(kind: str) -> tuple[str, ...]:
            count = engine.call(f"DSS_Executive_Get_Num{kind}s")
            return tuple(engine.text(f"DSS_Executive_Get_{kind}", k + 1) for k in range(count))

        classes = tuple(engine.texts("DSS_Get_Classes"))
        engine.run("new circuit.sample")
        properties = {kind: engine.property_names(index) for index, kind in enumerate(classes)}
        return Vocabulary(keywords("Command"), keywords("Option"), classes, properties)
