"""The data of the paper's model: the network's coefficients under their names, and the ends of a box."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.methods.paper.unknowns import PARTS, Label, Unknowns
from rdm_pyomo.models.symbols import SYMBOLS, Weights
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_HALF_TURN = 3.0  # radians, safely less


class Parameters:
    """Reads the coefficients out of the one `Equations` that every method shares."""

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        self._problem, self._unknowns = problem, unknowns
        equations, sets = problem.equations, unknowns.sets
        self._kinds = {
            phasor: kind
            for kind, name in (("U", "NODES"), ("I", "CURRENTS"), ("W", "DEPARTURES"))
            for phasor in sets[name].tolist()
        }
        self._derived = np.array([k for k in unknowns.phasors if k >= equations.size], np.intp)
        self._data: dict[str, dict[Any, Any]] = defaultdict(dict)
        for name, symbol in SYMBOLS.items():
            self._data[symbol.over] = {None: (labels := unknowns.labels(PARTS[name], sets[symbol.over]))}
            assert len(set(labels)) == len(labels), "two variables would share an α"
        self._declare("BUS_PHASES", np.r_[equations.voltage_states], "CONDUCTORS_AT", "SHUNTS_AT", "LEGS_AT")
        self._declare("CONDUCTORS", np.r_[equations.series_states], "ENDS", "COUPLED")
        self._declare("SOURCES", problem.emfs)
        self._declare("DEPARTURES", sets["DEPARTURES"], "FIGURES_OF")
        self._declare("DERIVED", self._derived)
        self._kirchhoff()
        self._ohm()
        self._powers()
        self._sums_of_phasors()
        self._angles()

    def at(self, box: Box) -> dict[str, dict[Any, Any]]:
        """The data of one round."""
        data, ranges = {**self._data, "rounding": dict(self._rounding(box))}, self._unknowns.ranges(box)
        lower, upper = iter(ranges.lo.tolist()), iter(ranges.hi.tolist())
        for name, symbol in SYMBOLS.items():
            for end, values in (("lower", lower), ("upper", upper)):
                data[f"{name}_{end}"] = {label: next(values) for label in data[symbol.over][None]}
        return data

    def _declare(self, name: str, phasors: Indices, *indexed_sets: str) -> None:
        self._data[name] = {None: (labels := self._unknowns.labels(Part.RE, phasors))}
        self._data |= {each: {label: [] for label in labels} for each in indexed_sets}

    def _weights(self, sums: Coefficients) -> Iterator[Weights]:
        matrix, labels = sums.value, self._unknowns.phasors
        for own in map(slice, matrix.indptr[:-1], matrix.indptr[1:]):
            terms = zip(matrix.indices[own].tolist(), matrix.data[own].tolist(), strict=True)
            yield {(self._kinds[state], *labels[state]): weight for state, weight in terms if weight}

    def _terms(self, name: str, laws: slice) -> Iterator[tuple[Label, str, Label, complex]]:
        """Of one law for each member of a set: the member, a phasor's kind and label, and its weight."""
        laws_weights = self._weights(self._problem.equations.linear[laws])
        for member, weights in zip(self._data[name][None], laws_weights, strict=True):
            for (kind, element, phase), weight in weights.items():
                yield member, kind, (element, phase), weight

    def _kirchhoff(self) -> None:
        """The conductors' weights are the conjugates of their ratios, so they are left to `_ohm`."""
        data, legs = self._data, set(self._data["INJECTIONS"][None])
        for node, kind, k, weight in self._terms("BUS_PHASES", self._problem.equations.voltage_states):
            if kind == "U":
                data["SHUNTS_AT"][node].append(k)
                data["g"][*node, *k], data["b"][*node, *k] = weight.real, weight.imag
            elif kind == "W":
                data["extra_current"].setdefault(node, {})[kind, *k] = weight
            elif k in legs:
                data["LEGS_AT"][node].append(k)
                data["polarity"][*k, *node] = round(weight.real)

    def _ohm(self) -> None:
        data = self._data
        for conductor, kind, k, weight in self._terms("CONDUCTORS", self._problem.equations.series_states):
            if kind == "I":
                data["COUPLED"][conductor].append(k[1])
                data["r"][*conductor, k[1]], data["x"][*conductor, k[1]] = -weight.real, -weight.imag
            elif kind == "W":
                data["extra_drop"].setdefault(conductor, {})[kind, *k] = -weight
            elif k in data["CONDUCTORS_AT"]:
                data["ENDS"][conductor].append(k)
                data["CONDUCTORS_AT"][k].append(conductor)
                data["ratio"][*conductor, *k] = weight.real
                data["shift"] |= {(*conductor, *k): weight.imag} if weight.imag else {}
            else:
                assert k == conductor, "a source's conductor has the name of its EMF"

    def _powers(self) -> None:
        data, quantities = self._data, self._problem.quantities
        phasors, powers, products = self._unknowns.phasors, self._unknowns.powers, len(quantities.voltage)
        for power, label in powers.items():
            if power >= products:
                parts = quantities.sums[[power - products]].indices.tolist()
                data["parts_of"][label] = [powers[part] for part in parts]
                continue
            data["voltage_of"][label] = phasors[quantities.voltage[power]]
            if power >= len(quantities.legs):
                data["current_of"][label] = phasors[quantities.current[power]]
        data["WATTMETERS"], data["TOTALS"] = {None: list(data["current_of"])}, {None: list(data["parts_of"])}

    def _sums_of_phasors(self) -> None:
        data, labels, terms = self._data, self._unknowns.phasors, self._problem.equations.terms
        derived = self._weights(self._problem.quantities.phasors[self._derived])
        for k, weights in zip(self._derived.tolist(), derived, strict=True):
            data["derived_kind"][labels[k]], data["derived_from"][labels[k]] = self._kinds[k], weights
        for k, parameter, phi in zip(
            terms.departure, terms.parameter, self._weights(terms.phasors), strict=True
        ):
            data["FIGURES_OF"][labels[k]].append(labels[parameter])
            data["phi"][*labels[k], *labels[parameter]] = phi

    def _angles(self) -> None:
        rows = self._problem.rows
        angled = rows.entries.indices(Part.ANGLE)
        angled = angled[rows.box.angle.width[angled] < _HALF_TURN]
        self._declare("ANGLE_METERS", angled)
        arcs, labels = rows.box[Entries.of(angled, Part.ANGLE)], self._data["ANGLE_METERS"][None]
        for name, ends in (("arc_start", arcs.lo), ("arc_end", arcs.hi)):
            self._data[name] = dict(zip(labels, ends.tolist(), strict=True))

    def _rounding(self, box: Box) -> Iterator[tuple[tuple[str, ...], float]]:
        """Each coefficient's own error bound, times the most that its phasor can be."""
        equations, terms = self._problem.equations, self._problem.equations.terms
        sizes = (Interval.of(box.re.largest) + box.im.largest)[: equations.size]
        laws = sizes.mapped(equations.linear.error).hi
        products = sizes.mapped(terms.phasors.error) * (box.re[terms.parameter] - 1).largest
        owners = sparse.eye_array(equations.size, format="csc")[:, terms.departure]
        for name, members, errors in (
            ("balance", "BUS_PHASES", laws[equations.voltage_states]),
            ("drop", "CONDUCTORS", laws[equations.series_states]),
            ("derived", "DERIVED", sizes.mapped(self._problem.quantities.phasors.error[self._derived]).hi),
            ("departure", "DEPARTURES", products.mapped(owners).hi[equations.departure_states]),
        ):
            for label, error in zip(self._data[members][None], errors.tolist(), strict=True):
                yield (name, *label), error
