"""The Pyomo model that holds the data of a .dat scenario, as written."""

from functools import partial
from typing import Any

import pyomo.environ as pyo

from rdm_pyomo.models.schema import FORMAT_VERSION, SCALARS, TABLES, TEXT_SETS, Table


def _is_cell(table: Table, _model: Any, value: Any, key: Any, column: str) -> bool:
    parts = len(key) if isinstance(key, tuple) else 1
    if parts != len(table.key) or column not in table.columns:
        return False
    return table.columns[column].kind not in ("number", "count") or not isinstance(value, str)


def _row_keys(table: Table, model: Any) -> list[Any]:
    """Every row has the required columns, so one of them lists the rows in the file's order."""
    required = next(name for name, column in table.columns.items() if column.required)
    cells = model.component(table.name).sparse_keys()
    return [key for key, column in cells if column == required]


def scenario_model() -> pyo.AbstractModel:
    """An AbstractModel whose `create_instance("feeder.dat")` loads a scenario file.

    Each table is a Param, as in `instance.lines["line.l1", "length"]`, and the Set of the same name in
    capitals, `instance.LINES`, lists the rows' keys. Pyomo checks far less than `read_scenario` does.
    """
    model = pyo.AbstractModel("scenario")
    for name, field in SCALARS.items():
        domain = {"number": pyo.Reals, "count": range(1, FORMAT_VERSION + 1)}.get(field.kind, pyo.Any)
        default = pyo.Param.NoValue if field.default is None else field.default
        model.add_component(name, pyo.Param(within=domain, default=default))
    for name in TEXT_SETS:
        model.add_component(name, pyo.Set(dimen=1))
    for name, table in TABLES.items():
        cells = pyo.Param(pyo.Any, within=pyo.Any, validate=partial(_is_cell, table), doc=table.legend)
        model.add_component(name, cells)
        model.add_component(name.upper(), pyo.Set(dimen=len(table.key), initialize=partial(_row_keys, table)))
    return model
