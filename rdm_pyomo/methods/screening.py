"""Which meters to keep as rows when there are very many. Leaving a row out can only widen the bounds."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval

_FEW = 96


def binding_rows(matrix: Floats, ends: Interval) -> Indices:
    return np.arange(len(matrix))
