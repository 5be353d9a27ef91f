"""Moved to `estimation.limits`."""

from rdm_pyomo.estimation.limits.ratings import *  # noqa: F403
