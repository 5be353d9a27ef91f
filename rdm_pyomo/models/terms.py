"""Arrays of coefficients, as the terms of Pyomo expressions. A position is an α's place in its instance."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.lp.persistent import linear_sum


class Slopes(Mapping[int, float]):
    """The coefficient of each α that has one, by position. It prints as its terms."""

    def __init__(self, values: Floats) -> None:
        self._values, self._alphas = values, list[Any]()

    def __getitem__(self, position: int) -> float:
        if not (0 <= position < len(self._values) and self._values[position]):
            raise KeyError(position)
        return float(self._values[position])

    def __iter__(self) -> Iterator[int]:
        return iter(np.flatnonzero(self._values).tolist())

    def __len__(self) -> int:
        return int(np.count_nonzero(self._values))

    def __repr__(self) -> str:
        return ", ".join(f"{self._alphas[k] if self._alphas else k}: {x:.4g}" for k, x in self.items())

    def times_alphas(self, instance: Any) -> Any:
        """The sum of these coefficients times the instance's α."""
        self._alphas = alphas_of(instance)
        return linear_sum(self._values, self._alphas)


def alphas_of(instance: Any) -> list[Any]:
    """The variables that the model declares, in order."""
    if not hasattr(instance, "_alphas"):
        instance._alphas = list(instance.component_data_objects(pyo.Var))
    alphas: list[Any] = instance._alphas
    return alphas
