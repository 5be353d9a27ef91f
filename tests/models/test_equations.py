"""The readable model against exact fractions and OpenDSS, and `rdm` as a presolve of it."""

import itertools
import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog
from support.faults import bundled, with_rows
from support.rivals import metered_random_feeder

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.lp.persistent import read_program
from rdm_pyomo.methods.paper.parameters import Parameters
from rdm_pyomo.methods.paper.unknowns import Unknowns
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.models.mean_value import dual_inequality
from rdm_pyomo.models.paper import paper_model
from rdm_pyomo.problem.box import reconcile
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.problem.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # boxes hold infinities


@pytest.mark.parametrize("scale", [1, 1e-9, 1e-15])
@pytest.mark.parametrize(
    "g",
    [
        lambda x, y, z: x - 3 * y + z,
        lambda x, y, z: x**2 + y**2,
        lambda x, y, z: (x - 1) * -y,
        lambda x, y, z: (x * y - y * z) / z,
    ],
)
def test_a_dual_inequality_holds_every_exact_root(g, scale):
    draw, model = random.Random(0), pyo.ConcreteModel()
    model.alpha = pyo.Var(range(4), bounds=(0, 1))
    for _ in range(20):
        ends = [(draw.uniform(low, 2), scale * draw.random()) for low in (-2, -2, 0.1)]
        for alphas in [*itertools.product((0, 1), repeat=3), [Fraction(draw.random()) for _ in ends]]:
            exact = g(*(Fraction(lo) + Fraction(w) * a for (lo, w), a in zip(ends, alphas, strict=True)))
            lowest, width = float(exact) - 3 * scale, 6 * scale
            point = [*alphas, (exact - Fraction(lowest)) / Fraction(width)]
            x = [lo + w * model.alpha[k] for k, (lo, w) in enumerate([*ends, (lowest, width)])]
            lower, body, upper = dual_inequality(g(*x[:3]) == x[3])
            assert lower <= sum(Fraction(t.arg(0)) * point[t.arg(1).index()] for t in body.args) <= upper


def test_a_square_becomes_the_paper_s_31():
    model = pyo.ConcreteModel()
    model.alpha = pyo.Var(["e", "V"], bounds=(0, 1))
    # (1 + α/4)² = 1 + α′ is α/2 − α′ = −α²/16, and that is halved to a size below 1.
    lower, body, upper = dual_inequality((1 + 0.25 * model.alpha["e"]) ** 2 == 1 + model.alpha["V"])
    assert [lower, *body.linear_coefs, upper] == pytest.approx([-1 / 32, 1 / 4, -1 / 2, 0])


def uncertain(scenario, share):
    """Every parameter that the network has, within a share of the file's."""
    rows = [
        Measurement(Address(element_name(line), None, "", name), 1 - share, 1 + share)
        for line in scenario.network.lines
        for name in ("r_factor", "x_factor", "c_factor")
    ]
    for each in scenario.network.transformers:
        tap = each.windings[1].tap
        rows.append(Measurement(Address(element_name(each), 2, "", "tap"), tap - share / 5, tap + share / 5))
    return with_rows(scenario, *rows)


def near_a_power_flow(folder, seed, share):
    """A random feeder with rows within 1e-7 pu of one state, a box of ±2e-5 pu about it, and the state."""
    scenario, _ = metered_random_feeder(folder, seed, at_edge=False)
    scenario = uncertain(scenario, share) if share else scenario
    problem = Problem(scenario, PreparedNetwork.of(scenario))
    quantities, ranges = problem.quantities, problem.rows.narrowest(problem.inputs)
    state = problem.power_flow(np.random.default_rng(seed).uniform(ranges.lo, ranges.hi))
    addresses = [row.address for row in problem.rows]
    entries, scale = quantities.locate(addresses)
    ends = Interval.around(quantities.evaluate(state, entries), 1e-7) * scale
    problem.rows = Rows(quantities, list(map(Measurement, addresses, ends.lo, ends.hi)))
    everything = Entries.join(
        Entries.of(np.arange(quantities.phasor_count), Part.RE, Part.IM),
        Entries.of(np.arange(quantities.power_count), Part.P, Part.Q),
    )
    box = problem.rows.box.narrowed(everything, Interval.around(quantities.evaluate(state, everything), 2e-5))
    return problem, reconcile(box, quantities), state


def extremes(program, objective):
    matrix, ends = sparse.csr_array(program.matrix), np.concatenate([program.rows.hi, -program.rows.lo])
    solved = [linprog(s * objective, sparse.vstack([matrix, -matrix]), ends, bounds=(0, 1)) for s in (1, -1)]
    return np.array([solved[0].fun, -solved[1].fun])


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_rdm_is_a_presolve_of_the_readable_model(tmp_path, seed, share):
    """In a small box the remainders vanish, so the two LPs must give each state the same range."""
    problem, box, state = near_a_power_flow(tmp_path, seed, share)
    unknowns = Unknowns(problem)
    instance = paper_model().create_instance({None: Parameters(problem, unknowns).at(box)})
    readable, condensed = read_program(instance), Condensed(problem, box, state, None, False)
    ranges, states = unknowns.ranges(box), np.flatnonzero(unknowns.entries.part <= Part.IM)
    for column in np.random.default_rng(seed).choice(states, 4):
        entry, own = unknowns.entries[[column]], np.arange(len(ranges)) == column
        form = condensed.forms(entry)
        presolved = 1e-7 * extremes(condensed.program, form.slopes[0] / 1e-7) + form.constant.mid
        whole = ranges.lo[column] + ranges.width[column] * extremes(readable, 1.0 * own)
        assert whole == pytest.approx(presolved, abs=0.05 * np.ptp(presolved) + 1e-9, rel=0)
        assert whole[0] - 1e-10 <= problem.quantities.evaluate(state, entry)[0] <= whole[1] + 1e-10


def test_rdm_s_instance_is_the_program_that_it_solves():
    problem = Problem(bundled("ieee13"), PreparedNetwork.of(bundled("ieee13")))
    lp = Condensed(problem, starting_box(problem), problem.solved, None, True)
    read = read_program(lp.instance, dense=True)
    assert np.array_equal(read.matrix, lp.program.matrix)
    assert [*read.rows.lo, *read.rows.hi] == pytest.approx([*lp.program.rows.lo, *lp.program.rows.hi])


def test_paper_holds_the_power_flows_of_an_uncertain_network():
    scenario = uncertain(replace(bundled("tutorial"), measurements=()), 0.1)
    outcome, draw = run(scenario, "paper"), np.random.default_rng(0)
    problem = outcome.problem
    ranges, bounds = problem.rows.narrowest(problem.inputs), outcome.box[problem.targets]
    corners = [np.where(draw.random(len(ranges)) < 0.5, ranges.lo, ranges.hi) for _ in range(60)]
    values = np.array([problem.quantities.evaluate(problem.power_flow(u), problem.targets) for u in corners])
    assert ((bounds.lo - 1e-9 <= values) & (values <= bounds.hi + 1e-9)).all()
    voltages = np.isin(
        problem.targets.keys, Entries.of(list(problem.equations.nodes.values()), Part.MAGNITUDE).keys
    )
    assert bounds.width[voltages].sum() < 2 * np.ptp(values, axis=0)[voltages].sum()
