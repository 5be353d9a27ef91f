"""The starting box of the voltages, the paper's [x⁰] in (15). The guarantee holds within it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, nearest_turn
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.problem.box import Box
from rdm_pyomo.wording import Assumption

# The default reaches far past any operating voltage, yet leaves out the power flow's collapsed solutions.
SPREAD = 0.3
SPREAD_DEGREES = 20.0
PUBLISHED = Prior(v_min=0.9, v_max=1.1, angle=5.0)
# Either box is widened until it holds this much on each side of the power flows.
_ROOM = 0.05
_ROOM_DEGREES = 3.0
_TURNED = 1e-12  # radians: more than moving an arc by whole turns rounds it
_PHASE_LEVEL = 0.3  # pu at no load; a node below this is a neutral, with no angle to speak of
_LEAST_ACROSS = 0.05  # pu; a leg with less than this across it has no phase voltage either


@dataclass(frozen=True)
class PriorBox:
    """Bounds on the voltage of every modelled point and across every leg."""

    phasors: Indices
    magnitude: Interval
    angle: Interval
    assumptions: list[str]
    #: how many phase voltages needed more room than the stated box gives
    widened: int

    def narrow(self, box: Box) -> Box:
        entries = Entries.of(self.phasors, Part.MAGNITUDE, Part.ANGLE)
        return box.narrowed(entries, Interval.join(self.magnitude, self.angle))

    def supports(self, box: Box) -> Indices:
        """The voltages whose bounds in the box still touch the prior, on one side at least."""
        size, angle = box.magnitude[self.phasors], box.angle[self.phasors]
        resting = (size.hi >= self.magnitude.hi) | ((size.lo <= self.magnitude.lo) & (size.lo > 0))
        phases = np.isfinite(self.angle.lo)
        own = self.angle[phases]
        angle = nearest_turn(angle[phases], own.mid)
        resting[phases] |= (angle.lo <= own.lo + _TURNED) | (angle.hi >= own.hi - _TURNED)
        return self.phasors[resting]


def prior_box(
    quantities: Quantities,
    flows: list[Complexes],
    unloaded: Complexes,
    chosen: Prior,
    published: bool,
    corners: Sequence[Complexes] = (),
) -> PriorBox:
    """The prior that the scenario has `chosen`, with defaults for what it leaves open.

    The default is the paper's box if `published`, and otherwise a wide box about the power `flows`. Either
    one is widened until it holds those flows and any `corners`, with some room to spare.
    """
    equations = quantities.equations
    phasors = np.union1d(np.arange(equations.voltage_states.stop), quantities.voltage[quantities.legs])
    rows = quantities.phasors.value[phasors]
    nominal = rows @ np.where(np.abs(unloaded) > _PHASE_LEVEL, np.exp(1j * np.angle(unloaded)), 0)
    # A leg can have a voltage that no load does not show: behind an open phase, or near a resonance.
    unshown = np.isin(phasors, quantities.voltage[quantities.legs]) & (np.abs(nominal) <= _PHASE_LEVEL)
    unshown &= np.abs(rows @ flows[0]) > _LEAST_ACROSS
    nominal = np.where(unshown, rows @ flows[0], nominal)
    level, is_phase = np.abs(nominal), (np.abs(nominal) > _PHASE_LEVEL) | unshown

    def spans(states: Sequence[Complexes]) -> list[Interval]:
        voltages = np.array([rows @ state for state in states])
        parts = np.abs(voltages), np.angle(voltages * nominal.conj(), deg=True)
        return [Interval.of(values).hull(0) for values in parts]

    size, lag = spans(flows)
    if published:
        assert PUBLISHED.v_min and PUBLISHED.v_max and PUBLISHED.angle
        low, high = PUBLISHED.v_min * level, PUBLISHED.v_max * level
        first, last = np.full_like(level, -PUBLISHED.angle), np.full_like(level, PUBLISHED.angle)
        clauses = [f"at least {PUBLISHED.v_min} pu", f"at most {PUBLISHED.v_max} pu"]
        clauses.append(f"within {PUBLISHED.angle:g}° of its no-load angle")
    else:
        low, high = size.lo * (1 - SPREAD), np.maximum(size.hi, level) * (1 + SPREAD)
        first, last = lag.lo - SPREAD_DEGREES, lag.hi + SPREAD_DEGREES
        clauses = [f"at most {SPREAD:.0%} below its value in a power flow of the load and source rows"]
        clauses.append(f"at most {SPREAD:.0%} above that value or 1 pu")
        clauses.append(f"within {SPREAD_DEGREES:g}° of that flow's angle")
    size, lag = spans([*flows, *corners])
    before = np.array([low, high, first, last])
    low, high = np.minimum(low, size.lo * (1 - _ROOM)), np.maximum(high, size.hi * (1 + _ROOM))
    first, last = np.minimum(first, lag.lo - _ROOM_DEGREES), np.maximum(last, lag.hi + _ROOM_DEGREES)
    silent = [chosen.v_min is None, chosen.v_max is None, chosen.angle is None, chosen.angle is None]
    is_widened = (before != [low, high, first, last])[silent].any(axis=0) & is_phase
    if chosen.v_min is not None:
        low, clauses[0] = chosen.v_min * level, f"at least {chosen.v_min:g} pu"
    if chosen.v_max is not None:
        high, clauses[1] = chosen.v_max * level, f"at most {chosen.v_max:g} pu"
    if chosen.angle is not None:
        first, last = np.full_like(level, -chosen.angle), np.full_like(level, chosen.angle)
        clauses[2] = f"within {chosen.angle:g}° of its no-load angle"

    what = "power flows at the rows' extremes" if corners else "a power flow of the load and source rows"
    assumptions: list[str] = [
        Assumption(
            "The prior: each phase voltage, to earth and across a load, is {}, {} and {}.".format(*clauses)
        )
    ]
    if not is_phase.all():
        assumptions.append(Assumption(f"A neutral is at most {SPREAD} pu above its voltage in a power flow."))
    if is_widened.any():
        assumptions += Assumption.about(
            (equations.labels[state][0] for state in rows[np.flatnonzero(is_widened)].indices),
            f"At {{}}, the prior is widened to hold {_ROOM:.0%} and {_ROOM_DEGREES:g}° "
            f"on each side of {what}.",
        )
    arcs = Interval.outward(np.radians(first), np.radians(last)) + np.angle(nominal)
    return PriorBox(
        phasors,
        Interval.where(is_phase, Interval.outward(low, high), Interval.of(0, size.hi + SPREAD)),
        Interval.where(is_phase, arcs, Interval.of(-np.inf, np.inf)),
        assumptions,
        int(is_widened.sum()),
    )
