"""The *conditions*: every interval that a state has to meet, whether a reading, a default or the prior.

A diagnosis has to compare, say, a voltage that is 0.01 pu out with a power that is 5 kW out. So each
condition is given a *size*, typical of its quantity, and a violation is measured as a share of that size.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.addresses import VOLTAGE_QUANTITIES
from rdm_pyomo.grid.measurement import CLOSED, PARAMETERS, Measurement
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.problem.prior import prior_box
from rdm_pyomo.problem.problem import Problem

Kind = Literal["meter", "pseudo-measurement", "source", "network"]

#: The size of a voltage is this share of its value, since a voltage seldom moves further. That of an angle is
#: this many radians.
VOLTAGE_SWING = 0.1
_LIKE_VOLTAGES = (*VOLTAGE_QUANTITIES, "tap")
_LEAST_UNIT = 0.01  # of the mean load: the size of a flow that is zero in the solved circuit
_FURTHEST = 1e6  # units; a reading beyond this would only upset the LP
# A power with a tolerance wider than this share of its value is taken for a pseudo-measurement.
_GUESS = 0.045


def kind_of(row: Measurement) -> Kind:
    """What sort of thing a row is, as its user would say."""
    element, terminal, _, quantity = row.address
    if quantity in (*PARAMETERS, CLOSED):
        return "network"
    if terminal is not None:
        return "meter"
    if quantity in ("p", "q"):
        is_wide = not row.is_mean and row.upper - row.lower > _GUESS * abs(row.upper + row.lower)
        return "pseudo-measurement" if row.place is None or is_wide else "meter"
    return "meter" if element.startswith("bus.") else "source"


@dataclass(frozen=True, eq=False)
class Conditions:
    """The problem's rows, in order, and then the intervals of its prior. All are in per unit and radians."""

    problem: Problem
    nominal: Complexes  # the file's solved circuit, which no faulty reading has touched
    entries: Entries  # the quantity that each condition is about
    values: Interval
    units: Floats  # each quantity's size in the solved circuit: |S|, |I|, or a tenth of a voltage
    swings: Floats  # the share of a reading that counts as its size
    inputs: Indices  # for each load, source and parameter, the first of its rows
    guesses: Indices  # those of the inputs that are pseudo-measurements
    sources: Indices  # those of the inputs that are magnitudes of EMFs

    def __len__(self) -> int:
        return len(self.entries)

    @cached_property
    def sizes(self) -> Floats:
        """What a widening is counted in: the unit, or the size of the reading if that is larger."""
        return np.maximum(self.units, self.swings * self.values.largest)

    @property
    def prior(self) -> Indices:
        return np.arange(len(self.problem.rows), len(self))

    def replaced(self, rows: int | Indices, values: Interval) -> "Conditions":
        return replace(self, values=self.values.replaced(rows, values))

    def at(self, state: Complexes) -> Floats:
        """Each condition's quantity in a state, with each angle moved by whole turns towards its row."""
        found = self.problem.quantities.evaluate(state, self.entries)
        turns = np.round((self.values.mid - found) / (2 * np.pi)) * (self.entries.part == Part.ANGLE)
        return found + 2 * np.pi * turns

    def ranges(self, state: Complexes) -> Interval:
        """How far each quantity may move from its value in a state, as a multiple of its `units`."""
        found = self.at(state)
        ends = ((end - found) / self.units for end in (self.values.lo, self.values.hi))
        return Interval(*(np.clip(end, -_FURTHEST, _FURTHEST) for end in ends))


def conditions_of(outcome: Outcome, reduced: bool = False) -> Conditions:
    """The conditions of an estimate, with every meter believed, even those that it allowed to be faulty.

    Fits are several times quicker on the `reduced` network, if the estimate had one. It has the same
    readings, loads and sources, but some of the user's lines are joined or left out.
    """
    problem = outcome.problem
    if reduced and problem.reduced:
        problem = problem.reduced.problem.unpooled()
    believed = problem.believing(problem.doubted) if problem.doubted else problem
    return conditions_for(believed, METHODS[outcome.method].published_prior)


def conditions_for(problem: Problem, published_prior: bool = False) -> Conditions:
    quantities = problem.quantities
    try:
        nominal = power_flow(problem.equations)
    except InputError:
        nominal = problem.solved
    prior_entries, prior_values = _prior(problem, nominal, published_prior)
    entries = Entries.join(problem.rows.entries, prior_entries)
    values = Interval.join(problem.rows.values, prior_values)

    is_voltage = np.ones(len(entries), bool)
    is_voltage[: len(problem.rows)] = [row.address.quantity in _LIKE_VOLTAGES for row in problem.rows]
    is_angle, size = entries.part == Part.ANGLE, apparent(quantities, nominal, entries)
    loads = apparent(quantities, nominal, Entries.of(quantities.legs, Part.P))
    least = _LEAST_UNIT * (loads.mean() if loads.any() else 1e-3)
    share = np.where(is_voltage, VOLTAGE_SWING, 1.0)
    units = share * np.where(is_angle, 1.0, np.maximum(size, np.where(is_voltage, 1.0, least)))
    swings = np.where(is_angle, 0.0, share)

    keys, first = np.unique(problem.rows.entries.keys, return_index=True)
    inputs = first[np.searchsorted(keys, problem.inputs.keys)]
    guesses = inputs[[kind_of(problem.rows[row]) == "pseudo-measurement" for row in inputs]]
    sources = inputs[problem.inputs.part == Part.MAGNITUDE]
    return Conditions(problem, nominal, entries, values, units, swings, inputs, guesses, sources)


def apparent(quantities: Quantities, state: Complexes, entries: Entries) -> Floats:
    """The magnitude of the phasor or complex power that each entry is a part of."""
    is_power = entries.part >= Part.P
    re, im = (
        quantities.evaluate(state, Entries(np.where(is_power, of_power, of_phasor), entries.index))
        for of_power, of_phasor in ((Part.P, Part.RE), (Part.Q, Part.IM))
    )
    return np.hypot(re, im)


def _prior(problem: Problem, nominal: Complexes, published: bool) -> tuple[Entries, Interval]:
    """The quantities and intervals of the prior, widened to cover the prior of the file's solved circuit.

    A default prior lies around the power flow of the stated loads and sources, and one faulty row can drag
    that far from the truth.
    """
    own, chosen = problem.prior, problem.scenario.prior
    plain = prior_box(problem.quantities, [nominal], problem.feeder.unloaded, chosen, published)
    ends = [Interval.join(prior.magnitude, prior.angle) for prior in (own, plain)]
    hull = Interval(np.minimum(ends[0].lo, ends[1].lo), np.maximum(ends[0].hi, ends[1].hi))
    finite = np.isfinite(hull.width)
    return Entries.of(own.phasors, Part.MAGNITUDE, Part.ANGLE)[finite], hull[finite]
