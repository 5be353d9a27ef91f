"""Moved to `estimation.limits`."""

from rdm_pyomo.estimation.limits.verdicts import *  # noqa: F403
