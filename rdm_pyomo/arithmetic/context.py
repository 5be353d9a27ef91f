"""The settings under which the numerics run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)  # the search for them takes milliseconds


@contextmanager
def numerics() -> Iterator[None]:
    """Boxes hold infinities. One BLAS thread suits these small products, and makes results repeatable."""
    with np.errstate(all="ignore"), _libraries().limit(limits=1):
        yield
