"""Impedances, taps and switch states that differ from the file's, against OpenDSS."""

import pytest
from support.uncertain import uncertain_case

from rdm_pyomo.estimation.estimator import run


def cut_off(outcome, truth):
    """OpenDSS has no entry for what is dead, and is good to about a millionth of a per unit."""
    for address, lower, upper in zip(outcome.wanted, outcome.bounds.lo, outcome.bounds.hi, strict=True):
        value, slack = truth.get(address, 0.0), 1e-6 if address.quantity in ("v", "e", "f") else 1e-3
        if address.quantity == "angle":
            if truth.get(address._replace(quantity="v"), 0) < 1e-3:
                continue
            value += 360 * round(((lower + upper) / 2 - value) / 360)
        if not lower - slack <= value <= upper + slack:
            yield address, lower, value, upper


# Between them: a mesh, an open tie, a dead part, regulators, delta windings and capacitors.
@pytest.mark.parametrize(
    ("seed", "unknown", "parameters"),
    [(1, 1, True), (4, 1, True), (5, 0, True), (6, 2, True), (13, 8, False)],
)
def test_every_truth_is_inside_the_bounds(tmp_path, seed, unknown, parameters):
    scenario, truth = uncertain_case(tmp_path, seed, unknown, parameters)
    outcome = run(scenario)
    assert outcome.box
    assert not list(cut_off(outcome, truth))
    reported = set(outcome.wanted)
    assert all(address in reported for address in truth if not address.phase)
    live = [a for a in truth if a.quantity == "v" and a.phase in ("a", "b", "c") and truth[a] > 0.5]
    assert (outcome.bounds_of(live).hi < [truth[address] + 0.2 for address in live]).all()
