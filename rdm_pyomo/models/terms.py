"""Arrays of coefficients, as the terms of Pyomo expressions. A position is an α's place in its instance."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from rdm_pyomo.arithmetic.interval import Floats, Interval, sum_error

#: A term below this share of its constraint goes into the ends. HiGHS would drop it, with a warning.
SLIGHT = 4e-9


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

    def terms(self, instance: Any) -> list[Any]:
        self._alphas = alphas = alphas_of(instance)
        used = list(self) or [0]  # a constraint needs a variable
        pairs = zip(self._values[used].tolist(), map(alphas.__getitem__, used), strict=True)
        return list(map(MonomialTermExpression, pairs))


class DeferredSum(LinearExpression):
    """slopes · α, whose terms are made when they are first read. A solve reads the array instead."""

    __slots__ = ("_terms",)

    def __init__(self, slopes: Slopes, instance: Any) -> None:
        self._terms = partial(slopes.terms, instance)

    def __getattr__(self, name: str) -> Any:
        if name not in ("_args", "_nargs"):
            raise AttributeError(name)
        super().__init__(self._terms())
        return getattr(self, name)


def write_out(instance: Any) -> None:
    """Puts plain sums in the place of the deferred ones, which not every solver's writer would know."""
    for constraint in instance.component_data_objects(pyo.Constraint):
        if isinstance(constraint.body, DeferredSum):
            constraint.set_value((constraint.lb, LinearExpression(list(constraint.body.args)), constraint.ub))


def alphas_of(instance: Any) -> list[Any]:
    """The variables that the model declares, in order."""
    if not hasattr(instance, "_alphas"):
        instance._alphas = list(instance.component_data_objects(pyo.Var))
    alphas: list[Any] = instance._alphas
    return alphas


def without_slight_terms(matrix: Floats) -> tuple[Floats, Interval]:
    """The other terms, and the range of each sum of slight ones."""
    sizes = np.abs(matrix)
    slight = sizes <= SLIGHT * sizes.sum(axis=1, keepdims=True)
    reach = sizes.sum(axis=1, where=slight) * (1 + sum_error(matrix.shape[1]))
    return np.where(slight, 0, matrix), Interval(-reach, reach)


def normalised(matrix: Floats, ends: Interval) -> tuple[Floats, Interval]:
    """The constraints less their slight terms, each scaled by a power of two, which is exact, to about 1."""
    matrix, slight = without_slight_terms(matrix)
    ends = ends - slight
    scale = np.ldexp(1.0, -np.frexp(abs(matrix).sum(axis=1))[1])
    # A scaled body lies within ±1, so an end beyond ±2 says the same as one at ±2.
    lower, upper = np.minimum(np.fmax(ends.lo * scale, -2), 2), np.maximum(np.fmin(ends.hi * scale, 2), -2)
    return matrix * scale[:, None], Interval(lower, upper)
