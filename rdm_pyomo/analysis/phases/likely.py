"""The phase of each doubted element that fits the readings best. This is statistics, and proves nothing.

Each reading is compared with what the linear forms predict. Only the changes from one time to the next are
compared, so a meter's constant error does not matter. Each meter's misfits count by the logarithm of their
mean size, so a faulty meter, which fits no assignment, has little say.
"""

import numpy as np

from rdm_pyomo.analysis.phases.linear import NO_ANCHOR, Doubt, LinearNetwork, Mask
from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes

_MOST_SWEEPS = 12
_EXACT_FIT = 1e-9  # pu; a smaller misfit is no better
_CLEARLY_BETTER = 3.0  # in the logarithm of the likelihood, for an element to leave its recorded phase


class Fit:
    """One leg for each doubted element, which is moved for as long as that improves the fit."""

    def __init__(self, network: LinearNetwork, is_possible: Mask) -> None:
        self._network, self._is_possible = network, is_possible
        p, q = np.nan_to_num(_middles(network.powers))
        self._powers: Complexes = p + 1j * q
        self._is_unread = ~np.diff(p).any(axis=1)
        self._sizes, self._own_sizes = _middles(network.readings), _middles(network.own_readings)
        #: for each meter, the share of each leg's power that flows through it
        self._shares = np.array([meter.currents.of_legs.sum(axis=0).conj() for meter in network.meters])
        self._shares = self._shares.reshape(len(network.meters), network.leg_count)
        for doubt in network.doubts:
            if doubt.head:
                p, q = _middles(doubt.head.readings)
                inside = self._powers[doubt.head.legs].sum(axis=0)
                self._powers[doubt.legs] = np.where(np.isfinite(p), p + 1j * np.nan_to_num(q), inside)
                self._is_unread[doubt.legs] = not np.diff(self._powers[doubt.legs[0]]).any()
                self._own_sizes[doubt.legs] = self._voltage_at_head(doubt)
        #: the weight of each leg: 1 if its element is taken to be on it
        self._weights = np.ones(network.leg_count)
        for doubt in network.doubts:
            self._weights[doubt.legs] = is_possible[doubt.legs] / is_possible[doubt.legs].sum()
        self._improve()
        #: for each leg, whether it is the one that its element fits best on
        self.is_likely = self._weights == 1

    def voltage_misfits(self) -> Floats:
        """By leg and time: the voltage that its element's meter reads, less the best fit's on that leg."""
        voltages = self._predicted_voltages(self._unexplained_powers())
        misfits = np.full(self._own_sizes.shape, np.nan)
        for doubt in self._network.doubts:
            misfits[doubt.legs] = self._own_misfits(doubt.legs, voltages)
        return misfits

    def _improve(self) -> None:
        for sweep in range(_MOST_SWEEPS):
            before, left_over = self._weights.copy(), self._unexplained_powers()
            voltages = self._predicted_voltages(left_over)
            for doubt in self._network.doubts:
                # The first sweep goes by the voltages alone: with the other phases open, powers can mislead.
                self._move(doubt, voltages, left_over, by_voltage=not sweep)
            if sweep and (self._weights == before).all():
                return

    def _move(self, doubt: Doubt, voltages: Floats, left_over: Complexes, by_voltage: bool) -> None:
        """Puts the element on its best phase, and brings `left_over` up to date."""
        legs = doubt.legs
        meters = np.flatnonzero(np.abs(self._shares[:, legs]).max(axis=1) > 0.1)
        through = self._shares[meters][:, legs, None] * self._powers[legs]  # by meter, leg and time
        without = left_over[meters] + np.einsum("mlt,l->mt", through, self._weights[legs])
        costs = _cost(self._own_misfits(legs, voltages))
        if not (by_voltage and costs.any()):
            costs = costs + _cost((without[:, None] - through).real).sum(axis=0)
        costs -= _CLEARLY_BETTER * (np.array(doubt.phases) == doubt.attachment.recorded)
        best = int(np.argmin(np.where(self._is_possible[legs], costs, np.inf)))
        self._weights[legs] = np.arange(len(legs)) == best
        left_over[meters] = without - through[:, best]

    def _own_misfits(self, legs: Indices, voltages: Floats) -> Floats:
        """For each leg of one element, its reading less the voltage that it would have on that leg."""
        own = self._network.leg_voltages[legs]
        on_itself = (
            self._network.drops.of_legs[own][:, legs].toarray()[:, :, None] * self._powers[legs].conj()
        )
        moved = np.einsum("vlt,vl->vt", on_itself.real, np.eye(len(legs)) - self._weights[legs])
        return np.asarray(self._own_sizes[legs] - voltages[own] - moved)

    def _unexplained_powers(self) -> Complexes:
        """For each meter, its power less that of the legs. It is NaN where p is not read."""
        through = (self._shares * self._weights) @ self._powers
        left_over = np.reshape(
            [_middles(each.readings) for each in self._network.meters], (-1, 2, through.shape[1])
        )
        return np.asarray(left_over[:, 0] - through.real + 1j * np.nan_to_num(left_over[:, 1] - through.imag))

    def _predicted_voltages(self, left_over: Complexes) -> Floats:
        """The legs that have no readings share the power that the others do not explain."""
        network = self._network
        drawn = self._powers * self._weights[:, None]
        unread = np.flatnonzero(self._is_unread & (self._weights > 0))
        if len(unread) and len(left_over):
            drawn[unread] += np.linalg.pinv(self._shares[:, unread].real, 0.01) @ np.nan_to_num(left_over)
        drops = (network.drops.of_legs @ drawn.conj()).real
        at_anchors = np.where(np.isfinite(self._sizes).any(axis=1, keepdims=True), self._sizes, drops)
        voltages = drops + np.where((network.anchors != NO_ANCHOR)[:, None], at_anchors[network.anchors], 0)
        # With no voltmeter to start from, the sources' movement is what all the meters have in common.
        is_adrift = ~np.isfinite(self._sizes[network.anchors]).any(axis=1) | (network.anchors == NO_ANCHOR)
        legs = np.flatnonzero(is_adrift[network.leg_voltages] & (self._weights > 0))
        offsets = np.vstack(
            [
                self._own_sizes[legs] - voltages[network.leg_voltages[legs]],
                (self._sizes - voltages)[is_adrift],
            ]
        )
        voltages[is_adrift] += _mean(offsets, axis=0)
        return np.asarray(voltages)

    def _voltage_at_head(self, doubt: Doubt) -> Floats:
        """What the voltmeters on a lateral say of the voltage that feeds it."""
        assert doubt.head
        network = self._network
        inside: Indices = np.flatnonzero(network.anchors == doubt.head.voltages[0])
        drops = (network.drops.of_legs[inside] @ self._powers.conj()).real
        offsets = np.vstack([self._sizes[inside] - drops, self._sizes[doubt.head.voltages]])
        return np.where(np.isfinite(offsets).any(axis=0), _mean(offsets, axis=0), np.nan)


def _middles(values: Interval) -> Floats:
    """NaN where there is no reading."""
    return np.where(np.isfinite(values.width), values.mid, np.nan)


def _mean(values: Floats, axis: int) -> Floats:
    """Of the values that are known; zero if none is."""
    return np.asarray(np.nansum(values, axis=axis) / np.maximum(np.isfinite(values).sum(axis=axis), 1))


def _cost(misfits: Floats) -> Floats:
    """Minus the log-likelihood of the changes along the last axis, for Laplace's distribution."""
    changes = np.abs(np.diff(misfits))
    return np.asarray(np.isfinite(changes).sum(axis=-1) * np.log(_mean(changes, axis=-1) + _EXACT_FIT))
