"""Seeded true states of a scenario, each with the readings that its meters might give."""

from dataclasses import dataclass, replace

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.box import Box, Contradiction
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

_ATTEMPTS = 20
_FLOW_ERROR = 1e-9  # pu; no reading of the power flow claims to be finer than its stopping rule


@dataclass(frozen=True, eq=False)
class Sample:
    scenario: Scenario  # with the noisy readings
    state: Complexes
    truth: dict[Address, float]  # of all that is reported or measured, in its own unit


class Sampler:
    """The rows on loads, generators, sources and parameters stay, and the truth is drawn within them.

    Every other row is a meter, which is read anew.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._seed = seed
        self._problem = problem = Problem(scenario, PreparedNetwork.of(scenario))
        self._is_input = np.isin(problem.rows.entries.keys, problem.inputs.keys)
        self._ranges = self._input_ranges()

    def _input_ranges(self) -> Interval:
        problem, chosen = self._problem, self._is_input
        try:
            box = Box.whole(problem.quantities).narrowed(
                problem.rows.entries[chosen], problem.rows.values[chosen]
            )
        except Contradiction as contradiction:
            rows = problem.rows.of(contradiction.evidence.entries)[0]
            raise InputError(
                f"{rows[-1].place}: the rows on {rows[-1].address} do not overlap, so no state can be drawn"
            ) from None
        ranges = box[problem.inputs]
        # A source with no row is free for the estimator's sake; in truth it is as the file has it.
        unstated = np.array(
            [all(row.place is None for row in rows) for rows in problem.rows.of(problem.inputs)]
        )
        fixed = unstated & (problem.inputs.part == Part.MAGNITUDE)
        return Interval.where(fixed, Interval(ranges.mid, ranges.mid), ranges)

    def draw(self, number: int) -> Sample:
        """The same for a seed and a number, whatever else is drawn."""
        problem, random = self._problem, np.random.default_rng([self._seed, number])
        state = self._draw_state(random)
        _, scale = problem.quantities.locate([row.address for row in problem.rows])
        values = problem.quantities.evaluate(state, problem.rows.entries) * scale.mid
        rows = []
        stated: dict[Address, float] = {}
        for row, is_input, value, unit in zip(
            problem.rows, self._is_input, values.tolist(), np.abs(scale.mid).tolist(), strict=True
        ):
            if is_input:
                # It was drawn within the row; going through the power flow only adds rounding.
                value = (
                    nearest_turn(value, row.lower, row.upper) if row.address.quantity == "angle" else value
                )
                stated[row.address] = min(max(stated.get(row.address, value), row.lower), row.upper)
            rows.append(row if is_input else _reading(row, value, random.uniform(-1, 1), _FLOW_ERROR * unit))
        entries, scale = problem.quantities.locate(problem.wanted)
        flow = problem.quantities.evaluate(state, entries) * scale.mid
        truth = dict(zip(problem.wanted, flow.tolist(), strict=True)) | stated
        return Sample(replace(problem.scenario, measurements=tuple(rows)), state, truth)

    def _draw_state(self, random: np.random.Generator) -> Complexes:
        for _ in range(_ATTEMPTS):
            inputs = random.uniform(self._ranges.lo, self._ranges.hi)
            try:
                return self._problem.power_flow(inputs)
            except InputError:
                continue
        raise InputError(f"the power flow did not converge for any of {_ATTEMPTS} draws of the loads")


def _reading(meter: Measurement, true: float, noise: float, floor: float) -> Measurement:
    """A reading that is off by `noise` times the meter's tolerance.

    A row [z/(1+t), z/(1-t)] keeps its relative tolerance t. An angle, or a row about zero, keeps its width.
    """
    half = (meter.upper - meter.lower) / 2
    if meter.address.quantity == "angle" or meter.lower <= 0 <= meter.upper:
        ends = [true + half * (noise - 1), true + half * (noise + 1)]
    else:
        tolerance = half / abs(meter.lower + half)
        ends = sorted(true * (1 + tolerance * noise) / (1 + side * tolerance) for side in (-1, 1))
    return replace(meter, lower=min(ends[0], true - floor), upper=max(ends[1], true + floor))


def nearest_turn(degrees: float, lower: float, upper: float) -> float:
    """The same angle, as near to the arc as whole turns take it."""
    return degrees + 360 * round(((lower + upper) / 2 - degrees) / 360)


def within_prior(sample: Sample, problem: Problem) -> bool:
    """The guarantee does not cover a state that is not."""
    prior, evaluate = problem.prior, problem.quantities.evaluate
    size = evaluate(sample.state, Entries.of(prior.phasors, Part.MAGNITUDE))
    angle = evaluate(sample.state, Entries.of(prior.phasors, Part.ANGLE))
    arc = np.isfinite(prior.angle.width)
    past_start = (angle[arc] - prior.angle.lo[arc]) % (2 * np.pi)
    return bool(
        np.all((prior.magnitude.lo <= size) & (size <= prior.magnitude.hi))
        and np.all(past_start <= prior.angle.width[arc])
    )
