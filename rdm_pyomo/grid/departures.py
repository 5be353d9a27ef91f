"""What an uncertain impedance or tap adds to an element's laws.

Each uncertain parameter is θ times its value in the file, so θ = 1 gives the laws in `primitives`. Any other
θ adds a voltage or a current to those laws, which we call a departure, w. For example, a line whose
resistance is θ·R has the extra voltage drop w = (θ − 1)·R·j. The departures join the state as unknowns, so
the laws stay linear:

    ratio · u = impedance · j + into_paths · w
    current into the conductors = ratioᴴ · j + admittance · u + into_conductors · w

Each departure is a sum of terms (θ − 1)·φ, where the phasor φ is linear in the element's own (u, j, w).
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.grid.measurement import IN_SERVICE, Address
from rdm_pyomo.grid.primitives import Primitive, Terms


class Term(NamedTuple):
    """(θ − 1)·φ. The weights of φ run over u, j, and then the departures up to and including its own."""

    parameter: Address
    weights: Terms


class Departure(NamedTuple):
    """One w: where it enters the element's laws, and the products that it is the sum of."""

    name: str
    is_current: bool
    conductor: int  # whose bus gives it a base, and whose voltage gives it a direction
    into_paths: NDArray[Any]
    into_conductors: NDArray[Any]
    terms: list[Term]


def departures(part: Primitive, parameters: Sequence[Address]) -> list[Departure]:
    """The departures of one element. Those of taps come first, since their terms refer to each other by
    position.
    """
    found: list[Departure] = []
    for parameter in parameters:
        if parameter.quantity == "tap":
            found += _ideal_transformers(part, parameter, len(found))
    found += _series_drops(part, [f for f in parameters if f.quantity in ("r_factor", "x_factor")])
    for parameter in parameters:
        if parameter.quantity == "c_factor":
            found += _charging_currents(part, parameter)
    for parameter in parameters:
        if parameter.quantity == IN_SERVICE:
            found += _withheld_currents(part, parameter, list(found))
    return found


def _series_drops(part: Primitive, parameters: list[Address]) -> Iterator[Departure]:
    """One extra voltage drop in each path: (θr − 1)·R·j + (θx − 1)·jX·j."""
    paths, conductors = part.ratio.shape
    matrices = {"r_factor": part.impedance.value.real + 0j, "x_factor": 1j * part.impedance.value.imag}
    for path in range(paths):
        terms = []
        for parameter in parameters:
            ohms, size = matrices[parameter.quantity][path], part.impedance.size[path]
            if ohms.any():
                terms.append(
                    Term(parameter, Terms(*(np.append(np.zeros(conductors), x) for x in (ohms, size))))
                )
        if terms:
            start = int(np.flatnonzero(part.ratio[path])[0])
            yield Departure(f"drop{path + 1}", False, start, np.eye(paths)[path], np.zeros(conductors), terms)


def _charging_currents(part: Primitive, parameter: Address) -> Iterator[Departure]:
    """One extra current into each end of each conductor: (θc − 1)·jB·u."""
    paths, conductors = part.ratio.shape
    for end, (siemens, size) in enumerate(zip(part.admittance.value.imag, part.admittance.size, strict=True)):
        if siemens.any():
            terms = [Term(parameter, Terms(1j * siemens, size))]
            yield Departure(f"charging{end + 1}", True, end, np.zeros(paths), np.eye(conductors)[end], terms)


def _withheld_currents(part: Primitive, parameter: Address, earlier: list[Departure]) -> Iterator[Departure]:
    """The current i into each conductor of one terminal of a line or a bank becomes i + (θ − 1)·i."""
    assert parameter.terminal
    paths, conductors = part.ratio.shape
    count = paths or conductors
    for end in range(count * (parameter.terminal - 1), count * parameter.terminal):
        added = np.array([*part.ratio[:, end].conj(), *(each.into_conductors[end] for each in earlier)])
        weights = Terms(
            np.append(part.admittance.value[end], added), np.append(part.admittance.size[end], np.abs(added))
        )
        into = np.eye(conductors)[end]
        yield Departure(f"withheld{end + 1}", True, end, np.zeros(paths), into, [Term(parameter, weights)])


def _ideal_transformers(part: Primitive, parameter: Address, earlier: int) -> Iterator[Departure]:
    """A tap of θ times the file's is an ideal transformer θ:1 in front of each coil.

    The voltage behind it is u′ = span·u − boost, with boost = (θ − 1)·u′. The current in front of it is
    i = conj(turns)·j + core·u′ − relief, with relief = (θ − 1)·i.
    """
    assert parameter.terminal
    winding, paths = part.windings[parameter.terminal - 1], len(part.ratio)
    for coil, (span, turns) in enumerate(zip(winding.spans, winding.turns.T, strict=True)):
        start, others = int(span.argmax()), np.zeros(earlier + 2 * coil)
        behind = np.concatenate([span, np.zeros(paths), others, [-1]])
        in_front = np.concatenate([winding.core * span, turns.conj(), others, [-winding.core, -1]])
        name = f"{parameter.terminal}.{coil + 1}"
        yield Departure(
            f"boost{name}", False, start, turns, -winding.core * span, [Term(parameter, Terms.of(behind))]
        )
        yield Departure(
            f"relief{name}", True, start, np.zeros(paths), -span, [Term(parameter, Terms.of(in_front))]
        )
