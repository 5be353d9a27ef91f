"""The starting box of the voltages. The guarantee holds within it."""

from dataclasses import dataclass

import numpy as np

from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.methods.box import Box
from rdm_pyomo.wording import count

# The default reaches far past any operating voltage, yet leaves out the power flow's collapsed solutions.
SPREAD = 0.3
SPREAD_DEGREES = 20.0
PUBLISHED = Prior(v_min=0.9, v_max=1.1, angle=5.0)
# The published box is widened until it holds this much on each side of the power flows.
_ROOM = 0.05
_ROOM_DEGREES = 3.0
_PHASE_LEVEL = 0.3  # pu at no load; a node below this is a neutral, with no angle to speak of


@dataclass(frozen=True)
class PriorBox:
    """Bounds on the voltage of every modelled point and across every leg."""

    phasors: Indices
    magnitude: Interval
    angle: Interval
    sentence: str

    def narrow(self, box: Box) -> Box:
        entries = Entries.of(self.phasors, Part.MAGNITUDE, Part.ANGLE)
        return box.narrowed(entries, Interval.join(self.magnitude, self.angle))

    def supports(self, box: Box) -> Indices:
        """The phasors that the box knows no better than the prior does, on one side at least."""
        size, angle = box.magnitude[self.phasors], box.angle[self.phasors]
        resting = (size.hi >= self.magnitude.hi) | ((size.lo <= self.magnitude.lo) & (size.lo > 0))
        return self.phasors[resting | (angle.lo == self.angle.lo) | (angle.hi == self.angle.hi)]


def prior_box(
    quantities: Quantities, flows: list[Complexes], unloaded: Complexes, chosen: Prior, published: bool
) -> PriorBox:
    """The scenario's `chosen` prior; where it is silent, the published box or a wide one about `flows`."""
    equations = quantities.equations
    phasors = np.union1d(np.arange(equations.voltage_states.stop), quantities.voltage[quantities.legs])
    rows = quantities.phasors.value[phasors]
    nominal = rows @ np.where(np.abs(unloaded) > _PHASE_LEVEL, np.exp(1j * np.angle(unloaded)), 0)
    level, is_phase = np.abs(nominal), np.abs(nominal) > _PHASE_LEVEL
    voltages = np.array([rows @ flow for flow in flows])
    size, lag = (
        Interval(values.min(axis=0), values.max(axis=0))
        for values in (np.abs(voltages), np.angle(voltages * nominal.conj(), deg=True))
    )

    if published:
        assert PUBLISHED.v_min and PUBLISHED.v_max and PUBLISHED.angle
        low = np.minimum(PUBLISHED.v_min * level, size.lo * (1 - _ROOM))
        high = np.maximum(PUBLISHED.v_max * level, size.hi * (1 + _ROOM))
        first = np.minimum(-PUBLISHED.angle, lag.lo - _ROOM_DEGREES)
        last = np.maximum(PUBLISHED.angle, lag.hi + _ROOM_DEGREES)
        widened = (low < PUBLISHED.v_min * level) | (high > PUBLISHED.v_max * level)
        widened |= np.maximum(-first, last) > PUBLISHED.angle
        clauses = [f"at least {PUBLISHED.v_min} pu", f"at most {PUBLISHED.v_max} pu"]
        clauses.append(f"within {PUBLISHED.angle:g}° of its no-load angle")
    else:
        low, high = size.lo * (1 - SPREAD), np.maximum(size.hi, level) * (1 + SPREAD)
        first, last = lag.lo - SPREAD_DEGREES, lag.hi + SPREAD_DEGREES
        widened = np.zeros_like(is_phase)
        clauses = [f"at most {SPREAD:.0%} below its value in a power flow of the load and source rows"]
        clauses.append(f"at most {SPREAD:.0%} above that value or 1 pu")
        clauses.append(f"within {SPREAD_DEGREES:g}° of that flow's angle")
    if chosen.v_min is not None:
        low, clauses[0] = chosen.v_min * level, f"at least {chosen.v_min:g} pu"
    if chosen.v_max is not None:
        high, clauses[1] = chosen.v_max * level, f"at most {chosen.v_max:g} pu"
    if chosen.angle is not None:
        first, last = np.full_like(level, -chosen.angle), np.full_like(level, chosen.angle)
        clauses[2] = f"within {chosen.angle:g}° of its no-load angle"

    sentence = "The prior: each phase voltage, to earth and across a load, is {}, {} and {}.".format(*clauses)
    if (widened & is_phase).any() and None in (chosen.v_min, chosen.v_max, chosen.angle):
        sentence += (
            f" For {count(int((widened & is_phase).sum()), 'voltage')} that is widened to hold "
            f"{_ROOM:.0%} and {_ROOM_DEGREES:g}° on each side of a power flow of the load and source rows."
        )
    if not is_phase.all():
        sentence += f" A neutral is at most {SPREAD} pu above its voltage in a power flow."
    arcs = Interval.outward(np.radians(first), np.radians(last)) + np.angle(nominal)
    return PriorBox(
        phasors,
        Interval.where(is_phase, Interval.outward(low, high), Interval.of(0, size.hi + SPREAD)),
        Interval.where(is_phase, arcs, Interval.of(-np.inf, np.inf)),
        sentence,
    )
