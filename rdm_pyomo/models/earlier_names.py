"""Names that `paper`'s instances had in release 0.1, which programs may still use. `pprint` omits them."""

from functools import cache
from typing import Any

import pyomo.core as pyo

from rdm_pyomo.models.terms import alphas_of


def add_earlier_names(instance: Any, renamed: dict[tuple[str, str], tuple[str, str]]) -> None:
    """Each constraint's `_index`, `_A`, `_lower` and `_upper`; and an index such as "path1" for a phase."""
    position = {id(alpha): k for k, alpha in enumerate(alphas_of(instance))}
    families = list(instance.component_objects(pyo.Constraint))
    parameters = []
    for family in families:
        setattr(instance, f"{family.name}_index", list(family))
        for part, values in (
            ("lower", {k: -2.0 if each.lb is None else each.lb for k, each in family.items()}),
            ("upper", {k: each.ub for k, each in family.items()}),
            ("A", {k: {position[id(t.arg(1))]: t.arg(0) for t in c.body.args} for k, c in family.items()}),
        ):
            parameters.append(pyo.Param(pyo.Any, within=pyo.Any, initialize=values))
            parameters[-1].construct()
            vars(instance)[f"{family.name}_{part}"] = parameters[-1]
    for component in (*families, *parameters, *instance.component_objects((pyo.Var, pyo.Param))):
        kind: type = type(component)
        component.__class__, component._renamed = _renaming(kind), renamed


@cache
def _renaming(kind: Any) -> type:
    def look_up(component: Any, index: Any) -> Any:
        is_label = isinstance(index, tuple) and all(isinstance(field, str) for field in index)
        return kind.__getitem__(component, component._renamed.get(index, index) if is_label else index)

    return type(kind.__name__, (kind,), {"__getitem__": look_up})
