import math
from dataclasses import replace

import pytest

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.network import (
    Bus,
    Leg,
    Line,
    LineCode,
    Network,
    Shunt,
    Source,
    Terminal,
    Transformer,
    Winding,
)
from rdm_pyomo.grid.validation import check_network, network_faults

CODE = LineCode("wire", ((1.0,),), ((1.0,),), ((0.0,),))
COIL = Winding(Terminal("pole", (1, 0)), "wye", 7.2, 50, 1)
GOOD = Network(
    60,
    (Bus("station", 12.47), Bus("pole", 12.47), Bus("home", 0.208)),
    (Source("grid", "station", (1,), 1.0, (0.0,)),),
    (Line("l", (Terminal("station", (1,)), Terminal("pole", (1,))), CODE, 1.0),),
    (Transformer("t", 1, (COIL, replace(COIL, terminal=Terminal("home", (1, 0)), kv=0.12)), (2.0,)),),
    (Shunt("c", Terminal("pole", (1, 0)), 1, "wye", 7.2, -50),),
    (Leg("h", "home", (1, 0), 5, 1),),
)


def changed(group, **changes):
    first, *others = getattr(GOOD, group)
    return replace(GOOD, **{group: (replace(first, **changes), *others)})


def with_winding(**changes):
    return changed("transformers", windings=(COIL, replace(COIL, **changes)))


def with_end(*terminal):
    return changed("lines", terminals=(Terminal("station", (1,)), Terminal(*terminal)))


FAULTS = {
    "the network has no source": replace(GOOD, sources=()),
    "the frequency must be positive": replace(GOOD, frequency=math.nan),
    "bus.pole: 2 elements have this name": replace(GOOD, buses=(*GOOD.buses, Bus("pole", 1))),
    "line.l: 2 elements have this name": replace(GOOD, lines=GOOD.lines * 2),
    "load.h leg a: 2 of its legs": replace(GOOD, legs=(*GOOD.legs, Leg("h", "home", (1, 4), 1, 1))),
    "bus.station: it has no voltage base": changed("buses", kv=0),
    "bus.station: kv must be finite": changed("buses", kv=math.nan),
    "bus.station: kv must be positive": changed("buses", kv=1e-300),
    "vsource.grid: z1 must be finite": changed("sources", z1=complex(0, math.inf)),
    "vsource.grid: pu must be positive": changed("sources", pu=0),
    "vsource.grid: it has 1 nodes but 2 angles": changed("sources", angles=(0, 120)),
    "vsource.grid: its phases need nodes that differ": changed("sources", neutral=1),
    "vsource.grid: only a three-phase source": changed("sources", z2=1j),
    "line.l: unknown bus 'poll'; the nearest is 'pole'": with_end("poll", (1,)),
    "line.l: it has 2 nodes at bus 'pole', but its code 'wire' has 1": with_end("pole", (1, 2)),
    "line.l: it needs nodes at bus 'pole'": with_end("pole", (-1,)),
    "line.l: it opens a conductor": with_end("pole", (1,), (1,)),
    "line.l: length must not be negative": changed("lines", length=-1),
    "line.l: amps must not be negative": changed("lines", amps=-1),
    "linecode.wire: x must be a 1 by 1 matrix": changed("lines", code=replace(CODE, x=((1.0, 0.0),))),
    "linecode.wire: c must be finite": changed("lines", code=replace(CODE, c=((math.nan,),))),
    "transformer.t: it needs at least two windings": changed("transformers", windings=(COIL,)),
    "transformer.t: its 2 windings need 1 reactances": changed("transformers", x_percent=(1, 2, 3)),
    "transformer.t winding 2: tap must be positive": with_winding(tap=0),
    "transformer.t winding 2: kva must be positive": with_winding(kva=-5),
    "transformer.t winding 2: a 1-phase wye has 2 nodes": with_winding(terminal=Terminal("home", (1,))),
    "transformer.t winding 2: the neutral's impedance": with_winding(neutral_ohms=0j),
    "transformer.t winding 2: only a wye": with_winding(connection="delta", neutral_ohms=1j),
    "capacitor.c: a 3-phase delta has 3 nodes, not 2": changed("shunts", connection="delta", phases=3),
    "capacitor.c: phases must be at least 1": changed("shunts", phases=0),
    "load.h leg a: kw must be finite": changed("legs", kw=math.inf),
    "load.h leg aa: a leg lies between two different nodes": changed("legs", nodes=(1, 1)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_names_its_element_and_cause(message):
    (fault,) = network_faults(FAULTS[message])
    assert str(fault).startswith(message)


@pytest.mark.parametrize(
    "network",
    [GOOD, changed("lines", length=0), changed("legs", kw=0, kvar=0), with_winding(r_percent=-0.1)],
)
def test_awkward_but_real_networks_pass(network):
    assert list(network_faults(network)) == []
    check_network(network, "feeder.dss")


def test_all_faults_are_raised_at_once_with_the_file():
    with pytest.raises(InputError) as caught:
        check_network(replace(changed("legs", bus="hone"), sources=()), "feeder.dss")
    assert caught.value.problems == (
        "feeder.dss: the network has no source",
        "feeder.dss: load.h leg a: unknown bus 'hone'; the nearest is 'home'",
    )
