"""Our power flow against OpenDSS's: every node voltage and terminal current, to 1e-7 pu."""

from dataclasses import replace

import numpy as np
import pytest
from support.agreement import assert_agrees_with_opendss, gaps
from support.random_feeders import opendss_truth, random_feeder
from support.scripts import small_feeder

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.opendss import read_opendss
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.powerflow import nominal_powers, power_flow

CASES = ["ieee13-paper", "ieee33-paper", "ieee33-meshed", "ieee34-paper", "ieee37-paper", "ieee123-paper"]
LOAD_B = "new load.b bus1=b kv=12.47 kw=300\n"
LINE_B = "new line.b bus1=a bus2=b linecode=oh\n"
CABLE = """\
new cndata.cn k=13 diastrand=0.064 rstrand=2.8 epsr=2.3 inslayer=0.22 diains=1.06 diacable=1.16
~ rac=0.0767 gmrac=0.205 diam=0.573 runits=kft radunits=in gmrunits=in
new linegeometry.trench nconds=3 nphases=3 units=ft
~ cond=1 cncable=cn x=-0.5 h=-4 cond=2 cncable=cn x=0 h=-4 cond=3 cncable=cn x=0.5 h=-4
"""
WIRES = """\
new wiredata.w gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
new linespacing.arm nconds=4 nphases=3 x=[-4 -1.5 3 0] h=[28 28 28 24] units=ft
new linegeometry.four nconds=4 nphases=4 spacing=arm wires=[w w w w]
"""
XFMR = "new transformer.t kvs=[12.47 0.48] kvas=[500 400] xhl=4 "
LOAD_LV = "\nnew load.b bus1=b kv=0.48 kw=200 conn=delta\nnew load.c bus1=b.1.2 phases=1 kv=0.48 kw=50\n"

ELEMENTS = {
    "cable geometry": CABLE + "new line.b bus1=a bus2=b geometry=trench length=900 units=ft\n" + LOAD_B,
    "spacing": WIRES + "new line.b bus1=a bus2=b spacing=arm wires=[w w w w] length=1 units=mi\n" + LOAD_B,
    "neutral earthed at both ends": WIRES
    + "new line.b bus1=a.1.2.3.0 bus2=b.1.2.3.0 geometry=four length=1 units=mi\n"
    + "new load.b bus1=b.2 phases=1 kv=7.2 kw=200",
    "neutral earthed at the start": WIRES
    + "new line.b bus1=a.1.2.3.0 bus2=b.1.2.3.4 geometry=four length=1 units=mi\n"
    + "new load.b bus1=b.2.4 phases=1 kv=7.2 kw=200",
    "code for 50 Hz": "new linecode.eu r1=0.2 x1=0.3 basefreq=50 units=km\n"
    "new line.b bus1=a bus2=b linecode=eu length=800 units=m\n" + LOAD_B,
    "code overridden": "new line.b bus1=a bus2=b linecode=oh r1=0.9 length=3\n" + LOAD_B,
    "Kron-reduced code": "new linecode.k nphases=4 rmatrix=[1|.1 1|.1 .1 1|.1 .1 .1 2] "
    "xmatrix=[1|.4 1|.4 .4 1|.3 .3 .3 1] kron=yes\nnew line.b bus1=a bus2=b linecode=k\n" + LOAD_B,
    "long line": "set longlinecorrection=yes\nnew line.b bus1=a bus2=b r1=.1 x1=.4 length=30 units=km\n"
    + LOAD_B,
    "phases crossed": "new line.b bus1=a.1.2.3 bus2=b.3.1.2 linecode=oh\n" + LOAD_B,
    "parallel lines": LINE_B + "new line.twin like=b bus1=a bus2=b\n" + LOAD_B,
    "one conductor open in a loop": LINE_B
    + "new line.c bus1=s bus2=b linecode=oh\nopen line.b 2 2\n"
    + LOAD_B,
    "switch control": LINE_B
    + "new swtcontrol.k switchedobj=line.b switchedterm=1 normal=open state=open\n"
    + LOAD_B,
    "blown fuse": LINE_B + LOAD_B + "new fuse.f monitoredobj=line.b state=[open open open]",
    "open relay": LINE_B + LOAD_B + "new relay.r monitoredobj=line.b state=open",
    "open recloser": LINE_B + LOAD_B + "new recloser.r monitoredobj=line.b state=open",
    "isolated load": "new load.far bus1=far kv=12.47 kw=10",
    "generators in a dead part": LINE_B + "open line.b 1\nnew generator.g bus1=b kv=12.47\n"
    "new pvsystem.p bus1=b kv=12.47\nnew storage.s bus1=b kv=12.47",
    "fuse that blows": LINE_B + LOAD_B + "new fuse.f monitoredobj=line.b ratedcurrent=1",
    "transformer code": "new xfmrcode.x kvs=[12.47 0.48] kvas=[500 500] conns=[delta wye] xhl=5\n"
    "new transformer.t xfmrcode=x buses=[a b]" + LOAD_LV,
    "line-drop compensation": "new transformer.r buses=[a b] kvs=[12.47 12.47] xhl=0.1\n"
    "new regcontrol.r transformer=r winding=2 vreg=118 ptratio=60 r=3 x=6\n" + LOAD_B,
    "node named twice": "new load.b bus1=a.2 kv=12.47 kw=300",
    "leg across one node": "new load.b bus1=a.1.2.0 kv=12.47 kw=300",
    "dead transformer": LINE_B
    + "open line.b 1\nnew transformer.t buses=[b c] kvs=[12.47 0.48] conns=[delta delta]",
    "open transformer": XFMR + "buses=[a b]\nopen transformer.t 2" + LOAD_LV,
    "disabled transformer": XFMR + "buses=[a b] enabled=no" + LOAD_LV,
    "solid neutral": XFMR + "buses=[a b.1.2.3.4] conns=[delta wye] wdg=2 rneut=0" + LOAD_LV,
    "floating primary star": XFMR + "buses=[a.1.2.3.4 b] conns=[wye delta]" + LOAD_LV,
    "corner-earthed delta": XFMR + "buses=[a b.1.2.0] conns=[delta delta]\n"
    "new load.b bus1=b.1.2.0 kv=0.48 kw=200 conn=delta model=5",
    "core loss off the nominal tap": XFMR + "buses=[a b] taps=[0.97 1.04] %imag=2 %noloadloss=0.5" + LOAD_LV,
    "transformer for 50 Hz": XFMR + "buses=[a b] basefreq=50 %imag=2 %noloadloss=0.5" + LOAD_LV,
    "no anti-float": XFMR + "buses=[a b] ppm=0" + LOAD_LV,
    "two-phase open delta": XFMR + "phases=2 buses=[a.1.2 b.1.2.3] conns=[wye delta] leadlag=lead" + LOAD_LV,
    "equal voltages": "new transformer.t buses=[a b] kvs=[12.47 12.47] conns=[wye delta]\n"
    "new load.b bus1=b kv=12.47 kw=300 conn=delta",
    "four windings": "new transformer.t windings=4 buses=[a b c d] kvs=[12.47 0.48 4.16 4.16] "
    "conns=[delta wye wye delta] xscarray=[5 6 7 4 5 6]" + LOAD_LV,
    "earthing transformer": "new transformer.t buses=[a b] kvs=[12.47 0.48] conns=[wye delta]",
    "floating capacitor star": "new capacitor.c bus1=a bus2=a.4.4.4 kv=12.47 kvar=300",
    "capacitor star on another bus": "new capacitor.c bus1=a bus2=n.1.1.1 kv=12.47 kvar=300",
    "capacitor off": "new capacitor.c bus1=a kv=12.47 kvar=300 states=[0]",
    "capacitor open": "new capacitor.c bus1=a kv=12.47 kvar=300\nopen capacitor.c 1",
    "capacitor switched off by its control": "new capacitor.c bus1=a kv=12.47 kvar=300\n"
    "new capcontrol.k capacitor=c element=line.feed type=voltage ptratio=60 on=110 off=115",
    "capacitor in microfarads": "new capacitor.c bus1=a cuf=4",
    "capacitor matrix": "new capacitor.c bus1=a cmatrix=[4|-1 4|-0.5 -1 5]",
    "filter": "new capacitor.c bus1=a kv=12.47 kvar=300 r=2 harm=4.7",
    "capacitor between phases": "new capacitor.c bus1=a.1.2 phases=1 kv=12.47 kvar=100 conn=delta",
    "capacitor from phase to phase": "new capacitor.c bus1=a.1 bus2=a.2 phases=1 kv=12.47 kvar=100",
    "two-phase capacitor": "new capacitor.c bus1=a.1.2 phases=2 kv=12.47 kvar=100",
    "two-phase delta capacitor": "new capacitor.c bus1=a.1.2.3 phases=2 kv=12.47 kvar=100 conn=delta",
    "series capacitor": "new capacitor.c bus1=a bus2=b cuf=2000\n" + LOAD_B,
    "reactor in sequence ohms": "new reactor.r bus1=a bus2=b z1=[0.1 1] z2=[0.2 0.8] z0=[0.5 3]\n" + LOAD_B,
    "reactor matrix": "new reactor.r bus1=a bus2=b rmatrix=[.1|0 .1|0 0 .1] xmatrix=[1|.2 1|.2 .2 1]\n"
    + LOAD_B,
    "lossy reactor": "new reactor.r bus1=a kv=12.47 kvar=200 rp=90000",
    "delta reactor in ohms": "new reactor.r bus1=a r=10 x=2000 conn=delta",
    "two-phase delta load": "new load.b bus1=a.1.2.3 phases=2 conn=delta kv=12.47 kw=300 model=2",
    "load of zero": "new load.b bus1=a kv=12.47 kw=0 kvar=0 conn=delta",
    "generator holding its voltage": "new generator.g bus1=a kv=12.47 kw=500 model=3 "
    "vpu=1.02 maxkvar=900 minkvar=-900",
    "generator of constant impedance": "new generator.g bus1=a kv=12.47 kw=500 model=2 conn=delta",
    "balanced inverter": "new generator.g bus1=a kv=12.47 kw=500 model=7 balanced=yes conn=delta",
    "delta PV": "new pvsystem.p bus1=a kv=12.47 pmpp=300 kva=400 conn=delta pf=0.95",
    "volt-var PV": "new pvsystem.p bus1=a kv=12.47 pmpp=300 kva=400\n"
    "new xycurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]\n"
    "new invcontrol.k mode=voltvar vvc_curve1=vv",
    "idle battery": "new storage.s bus1=a kv=12.47 kwrated=100 kwhrated=400",
    "unlike negative sequence": "edit vsource.source z1=[0.2 1] z2=[0.3 0.7] z0=[0.4 2]",
    "ideal source": "edit vsource.source model=ideal puzideal=[1e-5 1e-3]",
    "negative-sequence source": "edit vsource.source sequence=negative",
    "source off its bus's base": "edit vsource.source basekv=13.2 pu=0.97",
    "single-phase source": "new vsource.v bus1=b.1 phases=1 basekv=2.4 angle=10 r1=0.1 x1=0.3 r0=0.1 x0=0.3\n"
    "new load.b bus1=b.1 phases=1 kv=2.4 kw=40",
    "two-phase source": "new vsource.v bus1=b.1.2 phases=2 basekv=4.8 r1=0.1 x1=0.3 r0=0.2 x0=0.5\n"
    "new load.b bus1=b.1 phases=1 kv=2.4 kw=40",
    "source earthed through a reactor": "edit vsource.source bus2=s.4.4.4\n"
    "new reactor.n phases=1 bus1=s.4 bus2=s.0 r=1 x=2",
    "floating load star": "new load.b bus1=a.1.4 phases=1 kv=7.2 kw=300 model=2\n"
    "new load.c bus1=a.2.4 phases=1 kv=7.2 kw=200 model=2\n"
    "new load.d bus1=a.3.4 phases=1 kv=7.2 kw=250 model=2",
    "open phase feeding a delta": LINE_B
    + "open line.b 1 2\nnew load.b bus1=b kv=12.47 kw=300 conn=delta model=2",
    "open phase with loads to earth": LINE_B + "open line.b 1 2\n" + LOAD_B,
    "dead circuit on the same poles": WIRES
    + "new line.b bus1=a.1.2.3.5 bus2=b.1.2.3.5 geometry=four length=1 units=mi\n"
    + "new load.b bus1=b.2 phases=1 kv=7.2 kw=200\nnew load.c bus1=b.5 phases=1 kv=7.2 kw=200",
    "autotransformer": "new autotrans.t buses=[a b] conns=[series wye] kvs=[12.47 4.16] xhx=3\n"
    "new load.b bus1=b.2 phases=1 kv=2.4 kw=200",
    "autotransformer with a tertiary": "new autotrans.t windings=3 buses=[a b c] conns=[series wye delta] "
    "kvs=[12.47 4.16 0.48] kvas=[900 900 300]\nnew load.b bus1=b.2 phases=1 kv=2.4 kw=200",
    "fault": "new fault.f bus1=a.2 r=40",
    "fault between phases": "new fault.f bus1=a.2 bus2=a.3 r=40",
    "bolted fault": LINE_B + LOAD_B + "new fault.f bus1=b.2 r=0.01",
    "delta filter": "new capacitor.x bus1=a kv=12.47 kvar=300 r=2 xl=20 conn=delta",
    "disabled capacitor": "new capacitor.c bus1=a kv=12.47 kvar=300 enabled=no",
    "current source": "new isource.i bus1=a amps=5 angle=20",
    "current source between buses": "new isource.i bus1=a.1 bus2=s.2 phases=1 amps=5",
    "induction motor": "new indmach012.m bus1=a kv=12.47 kw=100 kva=120",
    "induction motor on a delta": XFMR + "buses=[a b] conns=[delta delta]\n"
    "new indmach012.m bus1=b kv=0.48 kw=100 kva=120",
    "controlled current source": "new vccs.v bus1=a.1 phases=1 prated=3000 vrated=7200 ppct=100",
    "power flow controller": "new xycurve.loss npts=2 xarray=[0.9 1.1] yarray=[1.01 1.01]\n"
    "new upfc.u phases=1 bus1=a.1 bus2=b.1 refkv=7.28 mode=1 xs=0.5 losscurve=loss vhlimit=9000 tol1=0.001\n"
    "new upfccontrol.u\nnew load.b bus1=b.1 phases=1 kv=7.2 kw=100",
    "line and transformer for induced currents": "new gicline.g bus1=a bus2=b volts=10 r=3\n"
    + LOAD_B
    + "new gictransformer.g bush=b busnh=b.4.4.4 r1=900 type=gsu",
    "open generator": "new generator.g bus1=a kv=12.47 kw=100\nopen generator.g 1",
    "load across one node": "new load.b bus1=a.1.1 phases=1 kv=7.2",
    "delta load on two nodes": "new load.b bus1=a.1.2.2 kv=12.47 conn=delta model=2",
    "neutral impedance of a load": "new load.x bus1=b.2.4 phases=1 kv=7.2 rneut=5\n"
    "new line.b phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4",
    "source in series": "new vsource.v bus1=b bus2=a basekv=0.3 r1=0.1 x1=0.3 r0=0.1 x0=0.3\n" + LOAD_B,
    "source in delta": "new vsource.v bus1=a.1.2.3 bus2=a.2.3.1 basekv=21.9 angle=30 r1=3 x1=30 r0=3 x0=30",
    "open source": "new vsource.v bus1=a basekv=12.47\nopen vsource.v 1",
    "source of harmonics": "new vsource.v bus1=a basekv=12.47 r1=50 x1=900 r0=50 x0=900 frequency=180",
    "all but unearthed source": "new vsource.v bus1=a basekv=12.47 r1=0.5 x1=12 r0=0 x0=1e7",
    "unearthed source": "new vsource.v bus1=a basekv=12.47 r1=0.5 x1=12 r0=0 x0=1e99",
}


@pytest.mark.parametrize("case", [*CASES, "eulv-field", "ieee8500-paper"])
def test_published_feeders(shared, case):
    assert_agrees_with_opendss(shared / "cases" / case / "network.dss")


@pytest.mark.parametrize("seed", range(36))
def test_random_feeders(tmp_path, seed):
    (path := tmp_path / "random.dss").write_text(random_feeder(seed))
    network = assert_agrees_with_opendss(path)
    assert 5 <= len(network.buses) <= 25


@pytest.mark.parametrize("name", ELEMENTS)
def test_each_way_of_defining_an_element(tmp_path, name):
    assert_agrees_with_opendss(small_feeder(tmp_path, ELEMENTS[name]))


@pytest.mark.parametrize(
    "run",
    [
        "set loadmult=0.5 loadmodel=admittance",
        "set algorithm=newton",
        "open line.b 1\nsolve\nclose line.b 1\nsolve",
        "disable line.b\nsolve\nenable line.b",
        "solve\nopen line.b 2\nsolve",
    ],
)
def test_what_a_script_does_after_defining_the_circuit(tmp_path, run):
    assert_agrees_with_opendss(small_feeder(tmp_path, LINE_B + LOAD_B, run))


def test_a_load_with_its_neutral_solidly_earthed(tmp_path):
    path = small_feeder(tmp_path, "new load.b bus1=a.2.4 phases=1 kv=7.2 kw=90 rneut=0")
    # In OpenDSS this neutral drifts by 2e-9 pu at each iteration.
    assert_agrees_with_opendss(path, tolerance=1e-6)


def test_a_switch_of_no_impedance_is_like_no_switch(tmp_path):
    direct = read_opendss(small_feeder(tmp_path, LOAD_B.replace("bus1=b", "bus1=a"))).network
    network = read_opendss(small_feeder(tmp_path, LINE_B + LOAD_B)).network
    legs = tuple(replace(leg, bus="b") if leg.name == "b" else leg for leg in direct.legs)
    feed, switch = network.lines
    equations = Equations(replace(network, lines=(feed, replace(switch, length=0.0)), legs=legs))
    state, truth = (
        power_flow(equations),
        opendss_truth(small_feeder(tmp_path, LOAD_B.replace("bus1=b", "bus1=a"))),
    )
    assert max(gaps(equations, state, truth).values()) < 1e-7
    for node in 1, 2, 3:
        assert state[equations.nodes["b", node]] == pytest.approx(
            state[equations.nodes["a", node]], abs=1e-14
        )


@pytest.mark.parametrize(
    "island",
    [
        "new load.far bus1=far kv=12.47 kw=10 conn=delta",
        "new line.far bus1=far bus2=farther r1=1 x1=1 r0=1 x0=1 c1=0 c0=0",
    ],
)
def test_a_floating_island_changes_nothing(tmp_path, island):
    """OpenDSS alone cannot solve these, so the truth is that of the feeder without them."""
    equations = Equations(read_opendss(small_feeder(tmp_path, island)).network)
    assert "far" in equations.base_volts
    assert {node.bus for node in equations.nodes} == {"s", "a"}
    assert max(gaps(equations, power_flow(equations), opendss_truth(small_feeder(tmp_path))).values()) < 1e-7


@pytest.mark.parametrize("model", range(1, 9))
@pytest.mark.parametrize("vminpu", [0.9, 1.016])
def test_each_voltage_model_in_delta(tmp_path, model, vminpu):
    zipv = "zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.5]"
    body = f"new load.d bus1=a.3.2.1 conn=delta kv=12.47 kw=900 model={model} vminpu={vminpu} {zipv}\n"
    together = assert_agrees_with_opendss(small_feeder(tmp_path, body)).legs[1:]
    apart = "".join(
        body.replace("load.d bus1=a.3.2.1", f"load.d{a} phases=1 bus1=a.{a}.{b}").replace("900", "300")
        for a, b in ("32", "21", "13")
    )
    for leg, alone in zip(
        together, read_opendss(small_feeder(tmp_path, apart)).network.legs[1:], strict=True
    ):
        assert leg.nodes == alone.nodes
        assert (leg.kw, leg.kvar) == pytest.approx((alone.kw, alone.kvar), rel=1e-7)


@pytest.mark.parametrize("seed", [5, 8, 14])
def test_other_loads_than_the_nominal(tmp_path, seed):
    (path := tmp_path / "random.dss").write_text(random_feeder(seed))
    equations, random = Equations(read_opendss(path).network), np.random.default_rng(seed)
    scale = {element_name(leg): random.uniform(0.5, 1.5, 2) for leg in equations.legs if leg.kind == "load"}
    kw, kvar = np.array([scale.get(element_name(leg), (1, 1)) for leg in equations.legs]).T
    powers = nominal_powers(equations)
    state = power_flow(equations, powers.real * kw + 1j * powers.imag * kvar)
    assert max(gaps(equations, state, opendss_truth(path, scale)).values()) < 1e-7


def test_loads_beyond_collapse_are_refused(tmp_path):
    equations = Equations(read_opendss(small_feeder(tmp_path)).network)
    with pytest.raises(InputError, match="does not converge"):
        power_flow(equations, 1000 * nominal_powers(equations))
