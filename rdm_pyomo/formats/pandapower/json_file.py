"""A net from the file that `pandapower.to_json` writes.

pandapower's own loader imports the modules that a file names. This one takes tables and plain values only.
"""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.pandapower.library import Net, calling_pandapower
from rdm_pyomo.formats.text import load_json

_VALUES = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options")
_PLAIN_TYPE = re.compile(r"bool(ean)?|(u?int|U?Int|float)(8|16|32|64)")


def load_net(path: Path) -> tuple[Net, int]:
    """The net without its Python objects, and how many of those were controllers."""
    stored = _stored_net(path)
    with calling_pandapower(f"{path}: the pandapower net cannot be loaded") as pandapower:
        net = pandapower.create_empty_network(add_stdtypes=False)
        net.format_version = _plain(stored.get("version"))  # older files state none of their own
        tables = {name: _table(entry) for name, entry in stored.items() if _is_table(name, entry)}
        net.update({name: table for name, table in tables.items() if "object" not in table.columns})
        net.update({name: _plain(stored[name]) for name in _VALUES if name in stored})
        pandapower.convert_format(net)
        return net, len(tables.get("controller", ()))


def _stored_net(path: Path) -> dict[str, Any]:
    stored = load_json(path)
    if isinstance(stored, dict) and stored.get("_class") == "pandapowerNet":
        stored = stored.get("_object")
        with suppress(RecursionError, ValueError):
            stored = json.loads(stored) if isinstance(stored, str) else stored
    if not (isinstance(stored, dict) and _is_table("bus", stored.get("bus"))):
        raise InputError(
            f"{path}: this is not a pandapower net as pandapower.to_json writes it, "
            "nor power-grid-model's input data"
        )
    return stored


def _is_table(name: str, entry: Any) -> bool:
    if not isinstance(entry, dict) or name.startswith(("_", "res_")) or name == "line_geodata":
        return False
    return entry.get("_class") == "DataFrame" and entry.get("orient", "split") == "split"


def _table(entry: dict[str, Any]) -> Any:
    import pandas as pd

    parts = json.loads(entry["_object"])
    index = pd.Index(parts["index"], dtype=None if parts["index"] else "int64")
    table = pd.DataFrame(parts["data"], index, parts["columns"], dtype=object)
    for column in table.columns:
        dtype = entry.get("dtype", {}).get(column, "")
        if _PLAIN_TYPE.fullmatch(dtype):
            table[column] = table[column].astype(dtype)
    return table


def _plain(value: Any) -> Any:
    """NumPy's scalars are stored in a wrapper, some of them as text."""
    if not isinstance(value, dict):
        return value
    if value.get("_module") != "numpy":
        return {key: _plain(item) for key, item in value.items()}
    inner = value["_object"]
    return json.loads(inner.lower()) if isinstance(inner, str) else inner
