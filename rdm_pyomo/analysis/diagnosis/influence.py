"""Which rows' tolerances make a bound as wide as it is."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions, Kind, conditions_of, kind_of
from rdm_pyomo.analysis.diagnosis.tangent import EXCUSED, Tangent, best_fit, prices
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import Place
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.switching import Switched
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.switches import closed_address
from rdm_pyomo.lp.elastic import Unsolved

_LEAST_SHARE = 1e-5
_LONGEST = 30.0  # seconds; only thousands of voltage meters come near it
# All costs are multiplied by this, so that the LP's small price on moving an input does not affect the
# multipliers.
_EMPHASIS = 1e3


@dataclass(frozen=True)
class Contribution:
    """One row's part in the width of a bound.

    If every tolerance were narrowed by the same small factor, `share` of the gain would come from this row.
    """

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
    known = [k for k, address in enumerate(addresses) if address in outcome.problem.quantities]
    if not (outcome.box and addresses):
        return found
    deadline = time.monotonic() + _LONGEST

    def clock() -> float:
        return deadline - time.monotonic()

    with numerics(), suppress(Unsolved):
        conditions = conditions_of(outcome)
        fit = best_fit(conditions, clock)
        tangent = Tangent(conditions, fit.state, clock, fit)
        gradients = tangent.gradients(outcome.problem.quantities.locate([addresses[k] for k in known])[0])
        for k, gradient in zip(known, gradients, strict=True):
            with suppress(Unsolved):
                found[k] = _shares(conditions, tangent, gradient)
    if isinstance(outcome, Switched):
        return [_with_switches(outcome, *each) for each in zip(addresses, found, strict=True)]
    return found


def _with_switches(outcome: Switched, address: Address, shares: list[Contribution]) -> list[Contribution]:
    """The shares, with one more for the switches whose positions are still unknown.

    Their share is the width that the union over all their states adds to the bound in one state.
    """
    names = [name for name in outcome.unknown if name not in outcome.proved]
    width = float(outcome.bounds_of([address]).width[0])
    own = Outcome.bounds_of(outcome, [address]).width[0] if address in outcome.problem.quantities else 0.0
    if not (names and own < (1 - _LEAST_SHARE) * width):
        return shares
    kept = float(own) / width
    shares = [replace(each, share=each.share * kept) for each in shares if each.share * kept >= _LEAST_SHARE]
    shares.append(Contribution(closed_address(" or ".join(names)), None, "network", 1 - kept))
    return sorted(shares, key=lambda each: -each.share)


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
