"""The request, under the name that the reports import it by."""

from rdm_pyomo.estimation.task import Request

__all__ = ["Request"]
