"""One quantity as a smooth function of the real state, with its exact derivatives."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.powerflow import factorise
from rdm_pyomo.grid.quantities import Part, Quantities

_SENSITIVE = 1e3  # pu of a phasor for each pu by which a law is missed


class PhasorRows:
    """Phasors as rows over the state, written so that a solver's tolerance on the laws cannot move them.

    Only tiny shunts hold an unearthed part to earth. Its voltages are written in the leg currents and EMFs.
    """

    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        laws, self._unknown = quantities.equations.linear.value, quantities.equations.series_states.stop
        self._network, self._driven = factorise(laws[:, : self._unknown].T), laws[:, self._unknown :].T

    def row(self, index: int) -> Complexes:
        row: Complexes = self.quantities.phasors.value[[index]].toarray()[0]
        adjoint = self._network.solve(row[: self._unknown])
        if np.abs(adjoint).max() < _SENSITIVE:
            return row
        return np.concatenate([np.zeros(self._unknown), row[self._unknown :] - self._driven @ adjoint])


class Objective:
    """It rises with the quantity, at about the same rate near `centre`. It takes the states in `support`."""

    def __init__(self, phasors: PhasorRows, part: int, index: int, centre: Complexes, size: float) -> None:
        """`size` is at least the quantity, if that is a magnitude."""
        quantities = phasors.quantities
        products = quantities.products_in(np.array([index] if part >= Part.P else [], np.intp))
        used = [*quantities.voltage[products], *quantities.current[products]] or [index]
        rows = np.array([phasors.row(k) for k in used])
        states = np.flatnonzero(rows.any(axis=0))
        self.support = np.concatenate([states, states + len(centre)])
        rows = rows[:, states]
        self._at_centre, self._is_angle = rows[0] @ centre[states], part == Part.ANGLE
        rows = np.hstack([rows, 1j * rows])
        self._row = rows[0]

        # Any quantity but an angle is slope·x + x·curvature·x / 2. A magnitude is taken as its square.
        turn = -1j if part in (Part.IM, Part.Q) else 1
        self._slope = (turn * self._row).real * (part in (Part.RE, Part.IM))
        form = turn * rows[: len(products)].T @ rows[len(rows) - len(products) :].conj()
        if part == Part.MAGNITUDE:
            form = np.outer(self._row, self._row.conj()) / (2 * size)
        self._curvature = (form + form.T).real

    def value(self, x: Floats) -> float:
        if self._is_angle:
            return float(np.angle(self._row @ x / self._at_centre))
        return float((self._slope + self._curvature @ x / 2) @ x)

    def gradient(self, x: Floats) -> Floats:
        return (self._row / (self._row @ x)).imag if self._is_angle else self._slope + self._curvature @ x

    def hessian(self, x: Floats) -> Floats:
        if self._is_angle:  # the angle is im log z
            return -(np.outer(self._row, self._row) / (self._row @ x) ** 2).imag
        return self._curvature
