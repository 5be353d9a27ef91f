"""Many objectives over the same α, in a form that is small when they belong to one part of a feeder."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, magnitudes_times, sum_error, up

_SAME_KEY = 1e-7


@dataclass(frozen=True, eq=False)
class Targets:
    """Each is a weighted sum of some generators: first the `shared` forms, then the α that are `local`."""

    weights: Floats
    shared: Floats
    local: Indices

    @staticmethod
    def of(slopes: "Targets | Floats") -> "Targets":
        """From plain rows of coefficients."""
        if isinstance(slopes, Targets):
            return slopes
        return Targets(slopes, slopes[:0], np.arange(slopes.shape[1]))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: Any) -> "Targets":
        chosen = self.reweighted(self.weights[which])
        if "sizes" in vars(self):
            vars(chosen)["sizes"] = self.sizes[which]
        return chosen

    def reweighted(self, weights: Floats) -> "Targets":
        return Targets(weights, self.shared, self.local)

    def with_negatives(self) -> "Targets":
        """These, then each one negated: the least value of that is minus the greatest of this."""
        return self.reweighted(np.vstack([self.weights, -self.weights]))

    def padded(self, columns: int) -> "Targets":
        """Over more α, of which the new ones have no part in any target."""
        if columns == self.shared.shape[1]:
            return self
        return Targets(
            self.weights, np.pad(self.shared, ((0, 0), (0, columns - self.shared.shape[1]))), self.local
        )

    def dense(self) -> Floats:
        """Plain rows of coefficients, with rounding errors that nothing bounds."""
        slopes = self.weights[:, : len(self.shared)] @ self.shared
        slopes[:, self.local] += self.weights[:, len(self.shared) :]
        return slopes

    @cached_property
    def generator_sizes(self) -> Floats:
        return np.append(np.abs(self.shared).sum(axis=1), np.ones(len(self.local)))

    @cached_property
    def sizes(self) -> Floats:
        """The sum of the magnitudes of all the terms of each target, to within rounding."""
        return magnitudes_times(self.weights, self.generator_sizes)

    def copies(self, tolerance: Floats) -> tuple[Indices, Floats, Floats]:
        """For each target an original, a factor, and the most that it differs from their product.

        The currents along an unloaded line are all one, for instance. A target is its own original unless
        another comes within its `tolerance`, as a share of its size. Copies sort together under any
        linear key that is scaled by the size.
        """
        signed = self.weights @ (self.generator_sizes * np.sin(1.0 + np.arange(self.weights.shape[1])))
        keys = np.abs(signed) / self.sizes
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(~(np.diff(keys[order], prepend=-1.0) <= _SAME_KEY))
        originals = np.empty_like(order)
        originals[order] = np.repeat(order[starts], np.diff(starts, append=len(order)))
        factors, differences = np.ones(len(self)), np.zeros(len(self))
        copies = np.flatnonzero(originals != np.arange(len(self)))
        factor = signed[copies] / signed[originals[copies]]
        scaled = factor[:, None] * self.weights[originals[copies]]
        difference = np.abs(self.weights[copies] - scaled) @ self.generator_sizes
        rounding = sum_error(self.shared.shape[1] + self.weights.shape[1])
        difference = up(difference + rounding * (difference + np.abs(factor) * self.sizes[originals[copies]]))
        close = difference <= (tolerance * self.sizes)[copies]
        originals[copies[~close]] = copies[~close]
        factors[copies[close]], differences[copies[close]] = factor[close], difference[close]
        return originals, factors, differences
