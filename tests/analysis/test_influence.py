from dataclasses import replace

import pytest
from support.faults import bundled, lossless, name_of, row, spoilt

from rdm_pyomo.analysis.diagnosis.influence import contributions
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address

TUTORIAL = bundled("tutorial")
FARM = Address("bus.farm", None, "b", "v")
FEED, LARGE = Address("line.feed", 1, "a", "p"), Address("load.large", None, "a", "p")


def shares(outcome, address):
    return {name_of(each.address): each.share for each in contributions(outcome, [address])[0]}


def test_shares_are_those_worked_by_hand():
    # The flow is the sum of two guesses that are 20 kW and 10 kW wide.
    by_hand = {"load.large,a,p": 2 / 3, "load.small,a,p": 1 / 3}
    assert shares(run(lossless()), FEED) == pytest.approx(by_hand, abs=1e-4)
    # The large load is a reading that is 2 kW wide, less the small load.
    metered = run(lossless(row("line.feed,a,p", 149, 151, line=4)))
    assert shares(metered, LARGE) == pytest.approx(
        {"load.small,a,p": 10 / 12, "line.feed,a,p": 2 / 12}, abs=1e-4
    )
    guess, meter = contributions(metered, [LARGE])[0]
    assert (guess.kind, guess.place, meter.kind, meter.place.line) == ("pseudo-measurement", None, "meter", 4)


def test_a_share_foretells_what_a_worse_meter_costs():
    outcome = run(TUTORIAL)
    found = contributions(outcome, [FARM])[0]
    assert [each.share for each in found] == sorted((each.share for each in found), reverse=True)
    assert sum(each.share for each in found) == pytest.approx(1, abs=1e-4)

    def loss(address):
        rows = [
            replace(
                each, lower=1.05 * each.lower - 0.05 * each.upper, upper=1.05 * each.upper - 0.05 * each.lower
            )
            if address in (each.address, None)
            else each
            for each in outcome.problem.rows
        ]
        worse = run(replace(TUTORIAL, measurements=tuple(rows)))
        return worse.bounds_of([FARM]).width[0] - outcome.bounds_of([FARM]).width[0]

    assert loss(found[0].address) / loss(None) == pytest.approx(found[0].share, rel=0.1)


def test_the_method_does_not_matter():
    assert shares(run(TUTORIAL, "icp"), FARM) == pytest.approx(shares(run(TUTORIAL), FARM), rel=1e-12)


def test_every_reported_quantity_can_be_explained():
    outcome = run(TUTORIAL)
    found = contributions(outcome, outcome.problem.wanted)
    for address, width, of_one in zip(outcome.problem.wanted, outcome.bounds.width, found, strict=True):
        if width > 1e-3:
            assert sum(each.share for each in of_one) == pytest.approx(1, abs=1e-3), address


def test_an_exact_quantity_and_a_contradiction_have_none():
    assert shares(run(lossless()), Address("vsource.source", None, "a", "v")) == {}
    assert shares(run(spoilt(TUTORIAL, -1, "line.spur,b,i")), FARM) == {}
