"""The variables of the published LP: which quantity each one is, and what the model calls it."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.models.paper import VARIABLES
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

Label = tuple[str, str]

_PARTS = {
    "e": Part.RE,
    "f": Part.IM,
    "Ire": Part.RE,
    "Iim": Part.IM,
    "V": Part.MAGNITUDE,
    "L": Part.MAGNITUDE,
}
_PARTS |= {"P": Part.P, "Q": Part.Q, "Pij": Part.P, "Qij": Part.Q}


class Unknowns:
    """The variable of a magnitude is its square."""

    def __init__(self, problem: Problem) -> None:
        quantities, equations = problem.quantities, problem.equations
        #: a label for each phasor, and for each power, that has variables
        self.phasors: dict[int, Label] = dict(enumerate(equations.labels))
        self.powers: dict[int, Label] = {}
        # A leg names its own voltage. Under its bus's name, that could share a label with another phasor.
        across = quantities.voltage[quantities.legs].tolist()
        for phasor, label in zip(across, equations.labels[equations.leg_states], strict=True):
            self.phasors.setdefault(phasor, label)
        currents = set(range(equations.series_states.start, equations.leg_states.stop))
        for row, part, index in zip(
            problem.rows, problem.rows.entries.part, problem.rows.entries.index, strict=True
        ):
            element, terminal, phase, _ = row.address
            label = element, f"{phase} at {terminal}" if terminal else phase
            if part < Part.P:
                self.phasors.setdefault(index, label)
                currents.update([index] if terminal else [])
                continue
            self.powers.setdefault(index, label)
            for number, product in enumerate(quantities.products_in(np.array([index])), 1):
                own = label if product == index else (element, f"{label[1]} #{number}")
                self.powers.setdefault(product, own)
                self.phasors.setdefault(quantities.current[product], own)
                currents.add(quantities.current[product])
        self.powers |= enumerate(equations.labels[equations.leg_states])

        branches = np.array(sorted(currents), np.intp)
        #: the phasors or powers in each of the model's sets
        self.sets: dict[str, Indices] = {
            "NODES": np.setdiff1d(list(self.phasors), branches),
            "BRANCHES": branches,
            "INJECTIONS": quantities.legs,
            "FLOWS": np.setdiff1d(np.array(list(self.powers), np.intp), quantities.legs),
            "CURRENT_METERS": np.intersect1d(problem.rows.entries.indices(Part.MAGNITUDE), branches),
        }
        self.entries = Entries.join(
            *(Entries.of(self.sets[of], _PARTS[name]) for name, of in VARIABLES.items())
        )
        self._order = np.argsort(self.entries.keys)

    def columns(self, part: Part, index: Indices) -> Indices:
        """The positions among the model's variables."""
        return self._order[
            np.searchsorted(self.entries.keys, Entries.of(index, part).keys, sorter=self._order)
        ]

    def labels(self, part: Part, index: Indices) -> list[Label]:
        return [(self.powers if part >= Part.P else self.phasors)[k] for k in index.tolist()]

    def ranges(self, box: Box) -> Interval:
        values = box[self.entries]
        return Interval.where(self.entries.part == Part.MAGNITUDE, values.square(), values)

    def narrow(self, box: Box, ranges: Interval) -> Box:
        return box.narrowed(
            self.entries, Interval.where(self.entries.part == Part.MAGNITUDE, ranges.sqrt(), ranges)
        )

    def data(self, ranges: Interval) -> dict[str, dict]:
        """The model's sets, and the ends of its variables."""
        data: dict[str, dict] = {}
        for symbol, name in VARIABLES.items():
            labels = self.labels(_PARTS[symbol], self.sets[name])
            ends = ranges[self.columns(_PARTS[symbol], self.sets[name])]
            data[name] = {None: labels}
            data[f"{symbol}_lower"] = dict(zip(labels, ends.lo.tolist(), strict=True))
            data[f"{symbol}_upper"] = dict(zip(labels, ends.hi.tolist(), strict=True))
        return data
