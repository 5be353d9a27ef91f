"""A cheap first round, which takes a small feeder from its wide prior to bounds near the truth with no LP.

Each phasor is held in a disc about its value at a centre. Two facts then shrink the discs in turn.

1. A leg's current is I = conj(S/U), so I − I₀ = conj((S − U₀·conj(I₀) − (U − U₀)·conj(I₀)) / U). That bounds
   the radius of its disc by the reach of its power and the radius of its voltage.
2. By the linear laws, every phasor is G·u, where u holds the legs' currents and the EMFs. So its radius is at
   most |G| times their radii. G depends on the network alone, and is kept from one estimate to the next.

The meters play no part. The discs do not shrink under a very heavy load, and the LP then starts as usual.
"""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from rdm_pyomo.arithmetic.interval import EPS, TRIG_ERROR, Floats, Interval, down, up
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.methods.rdm.hulls.transfer import SolvedLaws, Transfer, reach
from rdm_pyomo.problem.box import Box, Contradiction, reconcile
from rdm_pyomo.problem.problem import Problem

_MOST_NUMBERS = 2**21  # phasors times states; on a larger feeder, G costs more than the round that it saves
_PASSES = 6
_WORTH_A_ROUND = 0.25  # of the widths of the legs' voltages: the most that may be left of them

_transfers: "WeakKeyDictionary[Quantities, Transfer | None]" = WeakKeyDictionary()


def narrowed_by_discs(problem: Problem, box: Box) -> Box | None:
    """The narrowed box, or None if this would not save a round of the LP."""
    quantities, across = problem.quantities, problem.quantities.voltage[problem.quantities.legs]
    if len(problem.parameters) or quantities.phasor_count * problem.equations.size > _MOST_NUMBERS:
        return None
    if not len(across) or not (transfer := _transfer(quantities)):
        return None
    centres, radii = discs(quantities, transfer, box, problem.solved)
    if not 2 * radii[across].sum() < _WORTH_A_ROUND * box.magnitude.width[across].sum():
        return None
    with suppress(Contradiction):  # the LP will prove it too, and its proof says which readings are to blame
        return reconcile(_within(box, centres, radii), quantities)
    return None


def _transfer(quantities: Quantities) -> Transfer | None:
    """G, with its error for states of size 1. None if the laws leave some state free."""
    if quantities not in _transfers:
        equations = quantities.equations
        unknowns, inputs = np.split(np.arange(equations.size), [equations.leg_states.start])
        try:
            laws = SolvedLaws(equations.linear, unknowns, inputs, np.ones(equations.size))
            _transfers[quantities] = laws.transfer(quantities.phasors)
        except RuntimeError:
            _transfers[quantities] = None
    return _transfers[quantities]


def discs(quantities: Quantities, transfer: Transfer, box: Box, state: Complexes) -> tuple[Complexes, Floats]:
    """A centre and a radius for each phasor, which hold it in every state of the box. Any `state` will do."""
    equations, legs = quantities.equations, quantities.legs
    inputs, across = slice(equations.leg_states.start, equations.size), quantities.voltage[legs]
    centres, gains = transfer.gains @ state[inputs], np.abs(transfer.gains)
    # The first term is the rounding of the centres, and the second is the error of G itself.
    error = 4 * (len(state) + 3) * EPS * reach(gains, np.abs(state[inputs]))
    error = up(error + up(transfer.error * box.magnitude.hi[: equations.size].max()))

    voltages, currents = Rectangle.of(centres[across]), Rectangle.of(state[equations.leg_states])
    of_powers = (box.powers[legs] - voltages * currents.conj()).magnitude().hi
    of_voltages = (box.phasors[across] - voltages).magnitude().hi
    of_inputs = (box.phasors[inputs] - Rectangle.of(state[inputs])).magnitude().hi
    voltage_sizes, current_sizes = voltages.magnitude().lo, currents.magnitude().hi
    for _ in range(_PASSES):
        least = np.fmax(box.magnitude.lo[across], down(voltage_sizes - of_voltages))
        of_currents = np.where(least > 0, up(up(of_powers + up(of_voltages * current_sizes)) / least), np.inf)
        of_inputs[: len(legs)] = np.fmin(of_inputs[: len(legs)], of_currents)
        of_voltages = np.fmin(of_voltages, up(reach(gains[across], of_inputs) + error[across]))
    return centres, up(reach(gains, of_inputs) + error)


def _within(box: Box, centres: Complexes, radii: Floats) -> Box:
    every, spread, points = np.arange(len(centres)), Interval(-radii, radii), Rectangle.of(centres)
    sizes = points.magnitude() + spread
    box = box.narrowed_phasors(every, points + Rectangle(spread, spread))
    box = box.narrowed_part(Part.MAGNITUDE, every, sizes)
    # A disc that is clear of zero spans arcsin(r/|c|) to either side, which is less than r/(|c| − r).
    clear = np.flatnonzero(sizes.lo > radii)
    turns = up(up(radii[clear] / sizes.lo[clear]) + 4 * TRIG_ERROR)
    return box.narrowed_part(Part.ANGLE, clear, Interval.around(np.angle(centres[clear]), turns))
