"""The paper's dual inequality (38), B_lower ≤ A·α ≤ B_upper, as a family of Pyomo constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Interval


class Row(dict[int, float]):
    """One row of A, by the position of each variable in the model. It prints briefly."""

    def __repr__(self) -> str:
        return f"<{len(self)} coefficients>"


def dual_inequality(model: Any, name: str, index: Any, doc: str) -> None:
    """Declare the constraint `name`, and its parameters `name_A`, `name_lower` and `name_upper`."""
    model.add_component(f"{name}_A", pyo.Param(index, within=pyo.Any))
    model.add_component(f"{name}_lower", pyo.Param(index, within=pyo.Reals))
    model.add_component(f"{name}_upper", pyo.Param(index, within=pyo.Reals))

    def rule(instance: Any, *key: Any) -> Any:
        row, lower, upper = (instance.component(f"{name}_{part}")[key] for part in ("A", "lower", "upper"))
        return lower, weighted_sum(instance, row), upper

    model.add_component(name, pyo.Constraint(index, rule=rule, doc=doc))


def weighted_sum(instance: Any, row: dict[int, float]) -> Any:
    if not hasattr(instance, "_alphas"):
        instance._alphas = list(instance.component_data_objects(pyo.Var))
    alphas = instance._alphas
    return LinearExpression([MonomialTermExpression((value, alphas[k])) for k, value in row.items()])


def normalised(matrix: Any, ends: Interval) -> tuple[Any, Interval]:
    """The same rows, each scaled by a power of two, which is exact, to a size near 1."""
    scale = np.ldexp(1.0, -np.frexp(abs(matrix).sum(axis=1))[1])
    # A scaled row lies within ±1, so an end beyond ±2 says the same as one at ±2.
    lower, upper = np.minimum(np.fmax(ends.lo * scale, -2), 2), np.maximum(np.fmin(ends.hi * scale, 2), -2)
    return matrix * scale[:, None], Interval(lower, upper)


def inequality_data(name: str, keys: Sequence[Any], matrix: Any, ends: Interval) -> dict[str, Any]:
    """The data of one family."""
    matrix, ends = normalised(matrix, ends)
    rows = sparse.csr_array(matrix)
    values, columns = rows.data.tolist(), rows.indices.tolist()
    coefficients = [
        Row(zip(columns[start:stop], values[start:stop], strict=True)) or Row({0: 0.0})
        for start, stop in zip(rows.indptr[:-1], rows.indptr[1:], strict=True)
    ]
    parts = {"A": coefficients, "lower": ends.lo.tolist(), "upper": ends.hi.tolist()}
    return {f"{name}_{part}": dict(zip(keys, data, strict=True)) for part, data in parts.items()}
