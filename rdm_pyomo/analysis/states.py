"""Preparing a network ahead of a series."""

from rdm_pyomo.estimation.estimator import Estimator
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.feeder import PreparedNetworks


def prepare(scenario: Scenario, request: Request) -> PreparedNetworks:
    estimator = Estimator(scenario, request)
    estimator.prepare()
    return estimator.networks
