"""Whether the hulls could narrow a box. They see the meters only through the box, so often they cannot."""

import numpy as np

from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.response import Response
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_SAMPLE = 32  # legs
_WORTHWHILE = 0.02  # of the widths of their voltages


def promising(problem: Problem, box: Box) -> bool:
    """Whether the legs' voltages are wider than the inputs' ranges alone make them, to first order."""
    across = problem.quantities.voltage[problem.quantities.legs]
    sample = Entries.of(across[:: 1 + len(across) // _SAMPLE], Part.MAGNITUDE)
    try:
        response = Response(problem, problem.solved)
    except RuntimeError:
        return True
    slopes = response.by_inputs(response.derivatives(sample).toarray().T)
    widths, explained = box[sample].width, box[problem.inputs].width @ np.abs(slopes)
    return bool(np.maximum(widths - explained, 0).sum() > _WORTHWHILE * widths.sum())
