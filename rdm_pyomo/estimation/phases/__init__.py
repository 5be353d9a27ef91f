"""Bounds for one snapshot in which the phases of some elements, or the order of some readings, are unknown.

`search.over_phases` is the combinator in the estimator's chain. It moves the elements whose phase is known,
and covers every assignment of the others with one estimate of a `split` network, in which each doubted
element draws from all of its possible phases at once. `relaxed` repeats that estimate for as long as its
bounds rule phases out, and `orders` does the same for the voltage readings of a bus. If few assignments are
left, `search` then estimates each one. `model` shows the phases in the Pyomo instance.
"""

from rdm_pyomo.estimation.phases.search import Phased, over_phases

__all__ = ["Phased", "over_phases"]
