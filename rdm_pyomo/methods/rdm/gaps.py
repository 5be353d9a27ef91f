"""How near to its LP's optimum each bound is taken. A gap costs width, never the guarantee."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.methods.rdm.screening import MOST_ROWS
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem


class Gaps(NamedTuple):
    """For each kind of target, the share of its width by which a bound may miss the LP's optimum."""

    early_rounds: float
    late_rounds: float
    voltages: float
    trunk: float  # the few that are wider than the mean of their part, as the main flows are
    others: float

    def closing(self, box: Box, targets: Entries, is_voltage: NDArray[np.bool_]) -> Floats:
        """The gap of each target of the closing pass."""
        gaps = np.where(is_voltage & (targets.part == Part.MAGNITUDE), self.voltages, self.others)
        if self.trunk == self.others:
            return gaps
        widths, is_ranked = box[targets].width, (targets.part != Part.ANGLE) & ~is_voltage
        for part in np.unique(targets.part[is_ranked]):
            own = is_ranked & (targets.part == part)
            gaps[own & (widths > widths[own].mean())] = self.trunk
        return gaps


_SNAPSHOT = Gaps(0.2, 0.04, 0.004, 0.02, 0.025)
_SERIES = Gaps(0.3, 0.3, 0.04, 0.45, 0.45)
# A load that is split among phases has a wide range on each, which only the LP narrows. With rough solves,
# that takes twice as many rounds.
_SPLIT_IN_A_SERIES = Gaps(0.1, 0.1, 0.01, 0.45, 0.45)
_SMALL_FEEDER, _FEW_NODES = Gaps(0.05, 0.02, 0.0002, 0.005, 0.005), 60  # its LPs are little of its cost
_MANY_METERS = Gaps(0.2, 0.01, 0.001, 0.001, 0.02)  # to win back what leaving some meters out costs


def gaps_for(problem: Problem) -> Gaps:
    if len(problem.equations.nodes) <= _FEW_NODES:
        return _SMALL_FEEDER
    if problem.scenario.of_a_series:
        return _SPLIT_IN_A_SERIES if problem.scenario.is_split else _SERIES
    return _MANY_METERS if len(problem.meters) > MOST_ROWS else _SNAPSHOT
