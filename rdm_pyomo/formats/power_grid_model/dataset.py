"""An input dataset: one structured array for each type of component."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from rdm_pyomo.errors import InputError, import_extra
from rdm_pyomo.formats.power_grid_model.regulators import COMPONENT, Regulator, regulators_in

Dataset = dict[str, Any]
Row = dict[str, Any]

_BLANK_INTEGERS = {1: -(2**7), 4: -(2**31)}  # by their size in bytes
_CONSTANTS = {"Infinity": "inf", "-Infinity": "-inf", "NaN": None}  # as Python and the library write them


@contextmanager
def calling_library(failure: str) -> Iterator[ModuleType]:
    """Give the library, and turn its exceptions into an InputError that starts with `failure`."""
    library = import_extra("power_grid_model", "power-grid-model", "Reading power-grid-model's input")
    try:
        with np.errstate(all="ignore"):
            yield library
    except InputError:
        raise
    except (RuntimeError, ArithmeticError, ValueError, TypeError, LookupError) as error:
        cause = " ".join(str(error).partition("Try validate_")[0].split())[:300]
        raise InputError(f"{failure} ({type(error).__name__}: {cause})") from None


def is_dataset(stored: Any) -> bool:
    """Whether this is power-grid-model's, in memory or from JSON. Its oldest files have no envelope."""
    return isinstance(stored, dict) and "bus" not in stored and ("node" in stored or "is_batch" in stored)


def load_dataset(stored: dict[str, Any], file: str) -> tuple[Dataset, dict[int, Regulator]]:
    """A private copy, in which every attribute has a column, and the voltage regulators."""
    with calling_library(f"{file}: power-grid-model cannot load this input"):
        from power_grid_model import ComponentType, DatasetType
        from power_grid_model.utils import json_deserialize, json_serialize

        if "is_batch" in stored:
            text = json.dumps(_input(stored, file))
        elif isinstance(stored["node"], list):
            envelope = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}
            text = json.dumps(envelope | {"data": stored})
        else:
            text = json_serialize(stored, DatasetType.input)
        document = json.loads(text, parse_float=_number, parse_constant=_CONSTANTS.get)
        regulators = regulators_in(document, file) if COMPONENT in document.get("data", ()) else {}
        if COMPONENT not in ComponentType.__members__:
            for part in (document.get("data"), document.get("attributes")):
                if isinstance(part, dict):
                    part.pop(COMPONENT, None)
        tables = json_deserialize(json.dumps(document))
        return {getattr(name, "value", name): table for name, table in tables.items()}, regulators


def _number(text: str) -> float:
    """A table's export may write an id as 5.0, which the library refuses."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**31 else number


def _input(stored: dict[str, Any], file: str) -> dict[str, Any]:
    if stored.get("type") != "input" or stored["is_batch"]:
        what = "is a batch" if stored["is_batch"] else f"has the type {repr(stored.get('type'))[:40]}"
        raise InputError(
            f"{file}: this power-grid-model dataset {what}; give one network, of the type 'input'"
        )
    return stored


def rows(dataset: Dataset, *components: str) -> Iterator[Row]:
    """Each component as a dict, without its blank attributes. An attribute given by phase is a list."""
    for component in components:
        table = dataset.get(component, ())
        if len(table):
            blanks = [_BLANK_INTEGERS.get(table[name].itemsize) for name in table.dtype.names]
            for cells in zip(*(table[name].tolist() for name in table.dtype.names), strict=True):
                named = zip(table.dtype.names, cells, blanks, strict=True)
                row = {name: cell for name, cell, blank in named if not _is_blank(cell, blank)}
                yield row | {"component": component}


def _is_blank(cell: Any, blank: int | None) -> bool:
    return all(map(math.isnan, cell)) if isinstance(cell, list) else cell == blank or math.isnan(cell)
