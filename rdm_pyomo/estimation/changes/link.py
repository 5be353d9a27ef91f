"""Which of the changed network's inputs are today's, and where the added powers enter.

The inputs are those of `linear.elimination`: each leg's p and q, each EMF's magnitude and angle, each
uncertain parameter, and last the real and the imaginary remainder of each departure. An index of NEW means
that today's network has no counterpart, or that the change replaces it.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, nearest_turn
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.estimation.changes.changed import Changed
from rdm_pyomo.grid.equations import BASE_KVA, Equations
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.problem.problem import Problem

NEW = -1


class Link:
    """The correspondence between today's problem and the changed one. It depends on no interval."""

    def __init__(self, today: Problem, changed: Changed) -> None:
        self.today, self.after = today, changed.problem
        old, new = today.equations, self.after.equations
        #: for each leg after the change, the same leg today
        self.legs = _positions(old.legs, new.legs)

        old_terms, new_terms = _terms_by_departure(old), _terms_by_departure(new)
        departures = _positions(old_terms, new_terms)
        departures[[not changed.replaced.isdisjoint(parameters) for _, parameters in new_terms]] = NEW
        #: for each product term of a departure, the same term today, if the whole departure is today's
        self.terms = np.full(len(new.terms.parameter), NEW)
        listed = list(old_terms.values())
        for departure, terms in zip(departures, new_terms.values(), strict=True):
            if departure != NEW:
                self.terms[terms] = listed[departure]

        kept = same_inputs(today, self.after)
        replaced = changed.replaced | {each._replace(quantity=other) for each, other in _emfs(changed)}
        kept[[address in replaced for address in _input_addresses(new)]] = NEW
        first = len(today.inputs)
        remainders = [np.where(departures == NEW, NEW, departures + k) for k in (first, first + len(listed))]
        #: for each input after the change, the input of today that it equals but for a remainder
        self.inputs: Indices = np.concatenate([kept, *remainders])

        pairs = [(number, leg) for number, legs in enumerate(changed.added_legs) for leg in legs]
        #: with `added_legs` and `directions`: each addition draws its size times a direction on some legs
        self.additions = np.array([number for number, _ in pairs], np.intp)
        self.added_legs = _positions(new.legs, (leg for _, leg in pairs))
        self.directions = np.array([changed.additions[number].direction for number, _ in pairs], complex)
        #: the kW of each addition that make a size of 1, which is 1 pu on each of its legs
        self.kw_per_size = np.array([BASE_KVA * len(legs) for legs in changed.added_legs])
        ends = np.array([(each.lower, each.upper) for each in changed.additions]).reshape(-1, 2)
        #: the range of each addition's size that the change states
        self.sizes = Interval.where(ends.any(axis=1), Interval(*ends.T) / self.kw_per_size, Interval.of(0.0))

    def inputs_after(self, state: Complexes, sizes: Floats) -> Floats:
        """The values of `after.inputs` that follow a state of today, with additions of these sizes.

        An input that the change replaces is at the middle of its row.
        """
        after, kept = self.after, self.inputs[: len(self.after.inputs)]
        todays = self.today.quantities.evaluate(state, self.today.inputs)
        values = np.where(kept == NEW, after.rows.box[after.inputs].mid, todays[kept])
        powers = self.directions * sizes[self.additions]
        for places, part in ((self.added_legs, powers.real), (self.added_legs + len(self.legs), powers.imag)):
            values[places] = 0
            np.add.at(values, places, part)
        return values


def same_inputs(today: Problem, after: Problem) -> Indices:
    """For each of `after.inputs`, the position of the same quantity in `today.inputs`, or NEW."""
    return _positions(_input_addresses(today.equations), _input_addresses(after.equations))


def _input_addresses(equations: Equations) -> list[Address]:
    legs, emfs = equations.labels[equations.leg_states], equations.labels[equations.emf_states]
    groups = (legs, "p"), (legs, "q"), (emfs, "v"), (emfs, "angle")
    sites = [Address(name, None, phase, quantity) for labels, quantity in groups for name, phase in labels]
    return [*sites, *equations.parameters]


def _emfs(changed: Changed) -> list[tuple[Address, str]]:
    """An EMF's two linear parts each depend on both its magnitude and its angle, so both are replaced."""
    other = {"v": "angle", "angle": "v"}
    return [(address, other[address.quantity]) for address in changed.replaced if address.quantity in other]


def _terms_by_departure(equations: Equations) -> dict[tuple[Hashable, tuple[Address, ...]], list[int]]:
    """The product terms of each departure, in order, under its label and the parameters in those terms."""
    terms: dict[int, list[int]] = defaultdict(list)
    for number, state in enumerate(equations.terms.departure.tolist()):
        terms[state].append(number)
    parameters = [
        equations.parameters[k] for k in equations.terms.parameter - equations.parameter_states.start
    ]
    states = range(equations.departure_states.start, equations.departure_states.stop)
    return {(equations.labels[k], tuple(parameters[term] for term in terms[k])): terms[k] for k in states}


def _positions(known: Iterable[Hashable], wanted: Iterable[Hashable]) -> Indices:
    numbers = {key: number for number, key in enumerate(known)}
    return np.array([numbers.get(key, NEW) for key in wanted], np.intp)


def state_after(today: Problem, state: Complexes, after: Problem) -> Complexes | None:
    """The state that follows from today's `state` after the change, or None if no power flow is found.

    An input that the change gives a range moves as little as that allows, and new power is at its middle.
    """
    same, rows = same_inputs(today, after), after.rows.box[after.inputs]
    values = np.where(same == NEW, rows.mid, today.quantities.evaluate(state, today.inputs)[same])
    is_angle = after.inputs.part == Part.ANGLE
    rows = rows.replaced(is_angle, nearest_turn(rows[is_angle], values[is_angle]))
    try:
        return after.power_flow(values.clip(rows.lo, rows.hi))
    except NetworkError:
        return None
