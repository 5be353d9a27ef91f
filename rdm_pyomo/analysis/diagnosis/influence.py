"""Which rows' tolerances make a bound as wide as it is."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from rdm_pyomo.analysis.diagnosis.conditions import Conditions, conditions_of
from rdm_pyomo.analysis.diagnosis.kinds import Kind, kind_of
from rdm_pyomo.analysis.diagnosis.tangent import EXCUSED, Tangent, best_fit, prices
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import Place
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.lp.elastic import Unsolved

_LEAST_SHARE = 1e-5
_LONGEST = 30.0  # seconds; only thousands of voltage meters come near it
_EMPHASIS = 1e3  # on all the costs, so that the LP's inertia does not show in the multipliers


@dataclass(frozen=True)
class Contribution:
    """This row's `share` of what the bound would gain if every tolerance were narrowed by the same factor."""

    address: Address
    place: Place | None
    kind: Kind
    share: float


def contributions(outcome: Outcome, addresses: Sequence[Address]) -> list[list[Contribution]]:
    """For each address, the rows that its width comes from, largest first; none if that cannot be told.

    The shares add up to one, less the prior's. They come from the multipliers of the two LPs that bound the
    quantity, linearised at a state that meets the rows, so they do not depend on the outcome's method.
    """
    found: list[list[Contribution]] = [[] for _ in addresses]
    if not (outcome.box and addresses):
        return found
    deadline = time.monotonic() + _LONGEST

    def clock() -> float:
        return deadline - time.monotonic()

    with np.errstate(all="ignore"), threadpool_limits(1), suppress(Unsolved):
        conditions = conditions_of(outcome)
        fit = best_fit(conditions, clock)
        tangent = Tangent(conditions, fit.state, clock, fit)
        gradients = tangent.gradients(outcome.problem.quantities.locate(addresses)[0])
        for shares, gradient in zip(found, gradients, strict=True):
            with suppress(Unsolved):
                shares += _shares(conditions, tangent, gradient)
    return found


def _shares(conditions: Conditions, tangent: Tangent, gradient: Floats) -> list[Contribution]:
    if not gradient.any():
        return []
    objective, rows = _EMPHASIS * EXCUSED * gradient / np.abs(gradient).sum(), conditions.problem.rows
    lowest, highest = (tangent.fit(_EMPHASIS * prices(conditions), end) for end in (objective, -objective))
    multipliers = np.abs(lowest.multipliers) + np.abs(highest.multipliers)
    widths = conditions.values.width
    widths[: len(rows)] *= [row.lower < row.upper for row in rows]
    weights = multipliers[: len(conditions)] * widths / conditions.sizes
    shares = (weights / weights.sum())[: len(rows)]
    return [
        Contribution(rows[k].address, rows[k].place, kind_of(rows[k]), float(shares[k]))
        for k in np.argsort(-shares, kind="stable")
        if shares[k] >= _LEAST_SHARE
    ]
