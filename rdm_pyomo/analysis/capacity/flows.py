"""Exact power flows that follow from one state of today, with the sites at any sizes. Nothing is proved here.

They give the point estimate's capacity, and they tell the proof where to linearise.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rdm_pyomo.analysis.capacity.limits import KeptLimits
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.estimation.changes.link import Link
from rdm_pyomo.grid.powerflow import substituted

SMALLEST_KW, LARGEST_KW = 1e-3, 100_000.0  # the sizes that are tried
_CLOSE = 0.01  # of the size; a secant over so short a step is far more precise than that
_MOST_TRIALS = 40


class Flows:
    """The power flows that follow from one `state` of today. The link's last `sites` additions are the sites.

    Raises:
        NetworkError: There is no power flow even without the sites.
    """

    def __init__(self, link: Link, limits: KeptLimits, state: Complexes, sites: int) -> None:
        self._link, self._limits, self._today = link, limits, state
        self._first_site = len(link.sizes) - sites
        self.without_sites = link.after.power_flow(link.inputs_after(state, self.sizes_at(np.zeros(sites))))

    def sizes_at(self, kw: Floats) -> Floats:
        """The size of every addition, if the sites have these kW and any change is at its middle."""
        link, first = self._link, self._first_site
        return np.append(link.sizes.mid[:first], kw / link.kw_per_size[first:])

    def at(self, kw: Floats) -> Complexes:
        """The power flow with the sites at these kW."""
        after = self._link.after
        inputs = self._link.inputs_after(self._today, self.sizes_at(kw))
        flow = substituted(after.equations, after.unpack(inputs)[0], self.without_sites)
        return after.power_flow(inputs) if flow is None else flow

    def capacity(self, subsets: list[np.ndarray], guess: float, margins: Floats | float = 0.0) -> float:
        """The least size in kW at which any of these subsets of the sites reaches a limit.

        `margins` moves the limits inwards. It has a row for the upper limits and a row for the lower.
        """
        at_zero = self._limits.excess_in(self.without_sites) + margins
        if at_zero.max() > 0:
            return 0.0
        guess = max(guess, SMALLEST_KW)
        return min(_first_root(partial(self._excess, on, margins), at_zero, guess) for on in subsets)

    def _excess(self, subset: np.ndarray, margins: Floats | float, kw: float) -> Floats | None:
        try:
            return self._limits.excess_in(self.at(kw * subset)) + margins
        except NetworkError:
            return None


def _first_root(excess_at: Callable[[float], Floats | None], at_zero: Floats, guess: float) -> float:
    """The least size at which some limit's excess is zero, found by secants, or by halving if they fail."""
    low, high, last, trial = 0.0, np.inf, (0.0, at_zero), guess
    for _ in range(_MOST_TRIALS):
        excess, root = excess_at(trial), np.nan
        low, high = (trial, high) if excess is not None and excess.max() <= 0 else (low, trial)
        if excess is not None:
            rates = (excess - last[1]) / (trial - last[0])
            root, last = trial + np.where(rates > 0, -excess / rates, np.inf).min(), (trial, excess)
            if abs(root - trial) <= _CLOSE * trial and low <= root <= high:
                return min(float(root), LARGEST_KW)
        if low == LARGEST_KW or high - low <= _CLOSE * low:
            break
        trial = min(root if low < root < high else (low + high) / 2, 3 * trial, LARGEST_KW)
    return low
