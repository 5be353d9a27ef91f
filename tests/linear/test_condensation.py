"""A zone's targets against one dense solve of the whole Jacobian."""

import numpy as np
import pytest
from scipy import sparse
from support.uncertain import uncertain_case

from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem


# A mesh with exact parameters, the same with uncertain ones, and a delta winding with an uncertain tap.
@pytest.mark.parametrize(("seed", "parameters"), [(1, False), (1, True), (6, True)])
def test_every_zone_gives_what_the_whole_network_does(tmp_path, seed, parameters):
    scenario, _ = uncertain_case(tmp_path, seed, 0, parameters)
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork.of(scenario))
        lp = Condensed(problem, starting_box(problem), problem.solved, None, False)
    condensation, columns, tree = lp.condensation, lp.columns, problem.feeder.tree
    inverse = np.linalg.inv(condensation.elimination.jacobian.value.toarray())
    alphas = np.random.default_rng(seed).integers(0, 2, (len(columns), 8))
    inputs = columns.sides.lo[:, None] + columns.steps @ alphas
    states = inverse[:, -len(inputs) :] @ inputs
    each_part = sparse.eye_array(2 * problem.quantities.phasor_count, format="csr")

    zones, shared = tree.zones(tree.buses, 0.2)[tree.buses], []
    for zone in (zones == number for number in np.unique(zones)):
        own = np.flatnonzero(zone)
        # A sum need not lie in the zone that it is given with.
        parts = np.r_[own, own + problem.quantities.phasor_count, np.flatnonzero(~zone)[:2]]
        weights = Coefficients.exact(each_part[parts])
        targets, constant = condensation.targets(weights, zone)
        rest = (problem.quantities.real_phasors.value @ states)[parts] - targets.dense() @ alphas
        assert (constant.lo[:, None] <= rest).all()
        assert (rest <= constant.hi[:, None]).all()
        assert (
            constant.width <= condensation.forms(weights).constant.width + 1e-3 * targets.sizes + 1e-7
        ).all()
        shared.append(len(targets.shared))
    assert np.count_nonzero(shared) > 1  # or else the zones have all fallen back on the whole network
    assert len(columns.cut_legs)
