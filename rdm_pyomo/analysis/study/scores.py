"""How one method did on one sample, by the paper's measures (40) to (43)."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.study.samples import Sample, nearest_turn, within_prior
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.quantities import Part

PHASES = ("a", "b", "c")
_CREDIBLE_SHARE = 0.95
_STATES = ("e", "f", "i_re", "i_im")  # the paper's state variables


class VoltageBound(NamedTuple):
    bus: str
    phase: str
    true: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Score:
    """A sample that gave no bounds has a `problem`, and no measures."""

    credible: bool = False  # c of (42)
    violations: int = 0
    #: by column: widths in per unit, ratios, rounds and seconds
    measures: dict[str, float] = field(default_factory=dict)
    problem: str | None = None
    failed: bool = False  # the problem is an error, not a contradiction
    outside_prior: bool = False
    #: for the figures, and kept for the first sample only
    profile: tuple[VoltageBound, ...] = ()
    rounds: tuple[tuple[float, float], ...] = ()  # the mean width of the loads' voltages, and (41)


def score(outcome: Outcome, sample: Sample, for_figures: bool) -> Score:
    problem = outcome.problem
    outside_prior = not within_prior(sample, problem)
    if not outcome.box:
        return Score(
            violations=len(sample.truth),  # an empty box holds none of them
            problem="the readings were found contradictory",
            outside_prior=outside_prior,
        )
    addresses = list(sample.truth)
    bounds = outcome.bounds_of(addresses)
    rows = list(zip(addresses, sample.truth.values(), bounds.lo.tolist(), bounds.hi.tolist(), strict=True))
    held = {
        address: lower <= (nearest_turn(true, lower, upper) if address.quantity == "angle" else true) <= upper
        for address, true, lower, upper in rows
    }
    states = [held[address] for address in addresses if address.quantity in _STATES]
    measurements = [held[row.address] for row in problem.rows]
    per_unit = bounds.width / np.abs(problem.quantities.locate(addresses)[1].mid)
    last = outcome.rounds[-1]
    measures = _widths(outcome, addresses, per_unit) | _pseudo_ratios(outcome)
    measures |= {"ratio": last.ratio, "rounds": len(outcome.rounds), "seconds": outcome.seconds}
    profile = tuple(
        VoltageBound(address.element.removeprefix("bus."), address.phase, *values)
        for address, *values in rows
        if for_figures and _is_phase_voltage(address) and address.quantity == "v"
    )
    return Score(
        credible=bool(min(np.mean(states), np.mean(measurements)) >= _CREDIBLE_SHARE),
        violations=len(held) - sum(held.values()),
        measures=measures,
        outside_prior=outside_prior,
        profile=profile,
        rounds=tuple((each.voltage_width, each.ratio) for each in outcome.rounds if for_figures),
    )


def _is_phase_voltage(address: Address) -> bool:
    return address.element.startswith("bus.") and address.phase in PHASES


def _widths(outcome: Outcome, addresses: list[Address], widths: Floats) -> dict[str, float]:
    """(40) for the voltage magnitudes, and for the columns of Tables II and IV."""
    groups = defaultdict(list)
    for address, width in zip(addresses, widths, strict=True):
        quantity = address.quantity
        if outcome.problem.quantities.is_dead(address):
            continue
        if quantity in _STATES:
            groups["overall_width"].append(width)
        if quantity in ("i_re", "i_im"):
            groups[f"{quantity}_width"].append(width)
        elif _is_phase_voltage(address) and quantity == "v":
            groups["voltage_width"].append(width)
        elif _is_phase_voltage(address) and quantity in ("e", "f"):
            groups[f"{quantity}_width_{address.phase}"].append(width)
    return {name: float(np.mean(group)) for name, group in groups.items()}


def _pseudo_ratios(outcome: Outcome) -> dict[str, float]:
    """(41) over the rows on loads and generators, by phase, as in Table V."""
    assert outcome.box
    problem, entries = outcome.problem, outcome.problem.rows.entries
    on_legs = np.isin(entries.keys, problem.inputs.keys) & (entries.part >= Part.P)
    kept, first = outcome.box[entries].width, problem.rows.values.width
    groups = defaultdict(list)
    for k in np.flatnonzero(on_legs):
        row = problem.rows[k]
        if row.lower < row.upper:
            phase = problem.equations.legs[entries.index[k]].phase
            groups[f"{row.address.quantity}_ratio_{phase}"].append(min(kept[k] / first[k], 1.0))
    return {name: float(np.mean(group)) for name, group in groups.items()}
