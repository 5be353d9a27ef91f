"""An element given by its admittance, and the power at a source, against results worked by hand."""

from dataclasses import replace

import pytest

from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.formats.dat import dat_text, read_dat
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Admittance, Bus, Leg, Network, Source, Terminal
from rdm_pyomo.grid.scenario import Scenario

# 1,000 V at the source; 1 ohm in series and 9 ohms to earth leave 900 V, and draw 100 kW.
DIVIDER = Admittance(
    "divider", (Terminal("s", (1,)), Terminal("t", (1,))), ((1, -1), (-1, 1 + 1 / 9)), amps=(150, None)
)
NETWORK = Network(
    50,
    (Bus("s", 3**0.5), Bus("t", 3**0.5)),
    (Source("grid", "s", (1,), 1, (0,)),),
    legs=(Leg("shop", "s", (1, 0), 50, 0),),
    admittances=(DIVIDER,),
)


def bound(outcome, *address):
    found = outcome.bounds_of([Address(*address)])
    return found.lo[0], found.hi[0]


@pytest.mark.parametrize("method", ["rdm", "paper", "icp", "mko"])
def test_a_divider(method):
    outcome = run(Scenario("divider", NETWORK), method)
    for address, value in (("bus.t", None, "a", "v"), 0.9), (("admittance.divider", 1, "a", "i"), 100):
        lower, upper = bound(outcome, *address)
        assert lower <= value <= upper
        assert upper - lower < 1e-3 * value or method == "icp"


@pytest.mark.parametrize("phase", ["a", "total"])
def test_a_sources_power_is_what_it_delivers_to_all_that_it_feeds(phase):
    address = AddressBook(NETWORK).resolve("vsource.grid", None, phase, "p")
    outcome = run(Scenario("divider", NETWORK, (Measurement(address, 152, 153),)))
    assert bound(outcome, "load.shop", None, "a", "p") == pytest.approx((52, 53), abs=1e-3)


def test_it_is_saved_and_read_back(tmp_path):
    opened = replace(
        DIVIDER, name="open", terminals=(Terminal("s", (1,), (0,)), Terminal("t", (1,))), amps=()
    )
    network = replace(NETWORK, admittances=(DIVIDER, opened))
    (path := tmp_path / "divider.dat").write_text(text := dat_text(Scenario("divider", network)))
    assert read_dat(path).network == network
    path.write_text(text.replace("(admittance.open, 2, 2)", "(admittance.open, 2, 3)"))
    with pytest.raises(InputError, match=r"it has 2 conductors, but line \d+ gives the entry \(2, 3\)"):
        read_dat(path)
