"""What the OpenDSS reader makes of a circuit, and what it refuses."""

import pytest
from support.agreement import assert_agrees_with_opendss
from support.mutants import mutant
from support.scripts import EVERYDAY, HEAD, TAIL, small_feeder

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.opendss import read_opendss


def problems(path, text=None):
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError) as caught:
        read_opendss(path)
    return caught.value.problems


def test_figures_stay_in_the_users_own_units(tmp_path):
    network = read_opendss(
        small_feeder(tmp_path, "new line.007 bus1=a bus2=1e3 linecode=oh length=500 units=m")
    ).network
    assert [(bus.name, bus.kv) for bus in network.buses] == [("s", 12.47), ("a", 12.47), ("1e3", 12.47)]
    line, (leg,), (source,) = network.lines[1], network.legs, network.sources
    assert (line.name, line.length, line.code.name, line.code.unit) == ("007", 0.5, "oh", "km")
    assert line.code.r[0] == (0.3, 0.1, 0.1)
    assert (leg.nodes, leg.kw, leg.kvar) == ((1, 0), 400, 100)
    assert (source.pu, source.angles) == (1.02, (0, -120, 120))


def test_an_everyday_script_agrees_with_opendss(tmp_path):
    (path := tmp_path / "town.dss").write_text(EVERYDAY.partition("Set mode=daily")[0])
    network = assert_agrees_with_opendss(path, tolerance=1e-4)  # its inverter control stops short of rest
    assert {leg.kind for leg in network.legs} == {"load", "pvsystem", "storage"}
    assert network.transformers[0].windings[1].tap > 1
    assert network.lines[-1].terminals[0].open == (0, 1, 2)


@pytest.mark.parametrize(("steps", "share"), [(1, 0.4), (2, 0.7)])
def test_a_time_series_gives_the_hour_that_it_reached(tmp_path, steps, share):
    (path := tmp_path / "town.dss").write_text(EVERYDAY.replace("number=2", f"number={steps}"))
    scenario = read_opendss(path)
    assert sum(leg.kw for leg in scenario.network.legs if leg.name == "shop") == pytest.approx(200 * share)
    assert f"hour {6 * steps} " in scenario.assumptions[-1]


def test_a_load_multiplier_applies(tmp_path):
    assert read_opendss(small_feeder(tmp_path, after="set loadmult=0.25")).network.legs[0].kw == 100


def test_bases_that_are_only_listed_are_calculated(tmp_path):
    (path := tmp_path / "saved.dss").write_text(HEAD + "Set VoltageBases=(115, 12.47, )\n! CalcVoltageBases")
    scenario = read_opendss(path)
    assert scenario.network == read_opendss(small_feeder(tmp_path)).network
    assert "CalcVoltageBases was run" in scenario.assumptions[-1]


def test_a_fault_study_is_skipped(tmp_path):
    scenario = read_opendss(small_feeder(tmp_path, after="solve mode=faultstudy"))
    assert scenario.network == read_opendss(small_feeder(tmp_path)).network
    assert "line 8: mode faultstudy is not a power flow" in scenario.warnings[0]


def test_what_is_switched_off_is_left_out_by_name(tmp_path):
    body = "new isource.i bus1=a amps=5 enabled=no\nnew load.b bus1=a kv=12.47\nopen load.b 1"
    scenario = read_opendss(small_feeder(tmp_path, body))
    assert [leg.name for leg in scenario.network.legs] == ["base"]
    assert "load.b and isource.i" in scenario.warnings[0]


def test_a_feeder_that_converges_only_to_rounding_is_read(tmp_path):
    """A short switch on an unearthed winding drowns the admittances that set its potential."""
    body = (
        "new transformer.t buses=[a b] conns=[delta delta] kvs=[12.47 0.48] kvas=[75 75]\n"
        "new line.b bus1=b bus2=c r1=1e-6 x1=1e-6 r0=2e-6 x0=3e-6 c1=0 c0=0\n"
        "new load.c bus1=c kv=0.48 kw=30 conn=delta"
    )
    legs = read_opendss(small_feeder(tmp_path, body)).network.legs
    assert [leg.kw for leg in legs[1:]] == pytest.approx([10] * 3, rel=1e-4)


@pytest.mark.parametrize(
    "definition",
    [
        "load.x bus1=a kv=12.47\nopen load.x 1 2",
        "vsource.x bus1=a basekv=12.47\nopen vsource.x 1 2",
        "gicline.x bus1=a bus2=b volts=10 frequency=60",
    ],
)
def test_an_element_with_no_model_is_refused_by_name(tmp_path, definition):
    (problem,) = problems(small_feeder(tmp_path, f"new {definition}"))
    assert f"small.dss, line 5: {definition.split()[0]} cannot be modelled" in problem


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "there is no source"),
        ("new line.a bus1=a bus2=b", "line 1: there is no source"),
        (HEAD + "disable vsource.source", "there is no source"),
        (
            HEAD + "set defaultbasefrequency=50",
            "line 1: vsource.source: it is at 60 Hz, but the circuit is solved at 50 Hz",
        ),
        (HEAD + "new load.b bus1=a kv=12.47 kw=1e5 vminpu=0 vlowpu=0\n" + TAIL, "does not converge"),
        (HEAD + "new line.b bus1=a bus2=b linecode=oh length=0\n" + TAIL, "line.b has no impedance"),
        (HEAD + "new load.b bus1=a kw=1,5\n" + TAIL, "line 5: '1,5' is two values"),
        (HEAD + "new load.b bus1=a phases=three\n" + TAIL, "line 5: load.b: phases must be a number"),
        (
            HEAD + "new generator.g bus1=a usermodel=motor\n" + TAIL,
            "line 5: generator.g: usermodel would load",
        ),
        (HEAD + "new circuit.other", "line 5: a second circuit needs a Clear"),
        (HEAD + TAIL + "makeposseq", "line 7: makeposseq is not supported"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_wrong_script_is_refused_with_its_cause(tmp_path, text, cause):
    (problem,) = problems(tmp_path / "wrong.dss", text)
    assert problem.startswith(str(tmp_path / "wrong.dss"))
    assert cause in problem


def test_all_faulty_lines_are_listed_at_once(tmp_path):
    body = "new lod.b\nnew load.c kwatt=3\nnew line.d linecode=none2\nnew isource.e bus1=a\nsolv\nsovle"
    expected = [
        "line 5: unknown class 'lod'; the nearest is 'load'",
        "line 6: load.c: unknown load property 'kwatt'",
        "line 7: line.d: ",
        "line 10: unknown command 'sovle'; the nearest is 'solve'",
    ]
    for problem, words in zip(problems(small_feeder(tmp_path, body)), expected, strict=True):
        assert words in problem


def test_a_crash_of_opendss_is_an_error_with_its_line(tmp_path, capfd):
    body = (
        "new lod.b\nnew wiredata.w gmrac=0.02 diam=0.7 rac=0.3\n"
        "new linegeometry.pole nconds=2 nphases=2 cond=1 wire=w x=0 h=9 cond=2 wire=w x=0 h=9\n"
        "new line.b bus1=a bus2=b geometry=pole"
    )
    assert "line 5: unknown class" in problems(small_feeder(tmp_path, body))[0]
    (problem,) = problems(small_feeder(tmp_path, body.replace("new lod.b", "")))
    assert "line 10: OpenDSS crashed here: " in problem
    assert "occupy the same space" in problem
    assert capfd.readouterr() == ("", "")


def test_problems_before_a_crash_are_kept(tmp_path):
    first, second = problems(small_feeder(tmp_path, "new lod.b\nnew xycurve.c xarray=oops"))
    assert "line 5: unknown class" in first
    assert "line 6: OpenDSS crashed here" in second


def test_any_slip_gives_a_scenario_or_an_error_with_its_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path, read = tmp_path / "mutant.dss", 0
    for seed in range(120):
        path.write_text(mutant(seed), encoding="utf-8")
        try:
            read += bool(read_opendss(path).network.sources)
        except InputError as error:
            assert all(problem.startswith(str(path)) for problem in error.problems), seed
    assert 20 < read < 100
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("switching", "same_as"),
    [
        ("open load.b 1", "disable load.b"),
        ("solve\nopen load.b 1", "disable load.b"),
        ("solve\nopen load.b 1\nopen line.feed 1\nclose line.feed 1\nsolve", "disable load.b"),
        ("open load.b 1\nsolve\nclose load.b 1", ""),
        ("open load.b 1\ndisable load.b\nsolve\nclose load.b 1", "disable load.b"),
    ],
)
def test_an_open_load_draws_nothing(tmp_path, switching, same_as):
    # Load c follows the voltage, so it shows any current that b goes on drawing.
    body = "new load.b bus1=a kv=13 kw=3000 vminpu=0.5\nnew load.c bus1=a kv=12.47 kw=500 model=2"
    found, expected = (
        {
            (leg.name, leg.nodes): leg.kw
            for leg in read_opendss(small_feeder(tmp_path, body, after)).network.legs
        }
        for after in (switching, same_as)
    )
    assert found == pytest.approx(expected, rel=1e-8)


def test_shapes_and_wires_may_come_before_the_circuit(tmp_path):
    library = "new loadshape.d npts=1 mult=[0.5]\nnew wiredata.w gmrac=0.02 diam=0.7 rac=0.3\n"
    (path := tmp_path / "first.dss").write_text(f"{library}{HEAD}load.base.daily=d\n{TAIL}solve mode=daily")
    assert read_opendss(path).network.legs[0].kw == 200


def test_a_utility_feeder_is_read_as_published(shared):
    assert_agrees_with_opendss(shared / "feeders" / "J1" / "Master_withPV.dss")


def test_stray_nul_bytes_are_passed_over_but_a_binary_file_is_refused(tmp_path):
    clean = read_opendss(small_feeder(tmp_path)).network
    assert read_opendss(small_feeder(tmp_path, "edit line.feed enabled=y\0\n\0\0")).network == clean
    assert "not a text file" in problems(tmp_path / "binary.dss", "PK\3\4\0\0 and so on")[0]


def test_what_follows_an_empty_value_is_dropped_as_opendss_drops_it(tmp_path):
    path = small_feeder(
        tmp_path, "new line.b bus1=a,bus2=b,linecode=,length=5\nnew load.b bus1=b kv=12.47 pf="
    )
    assert assert_agrees_with_opendss(path).lines[1].length == 1
    (warning,) = read_opendss(path).warnings
    assert f"drops 'length=5' ({path}, line 5)." in warning


def test_a_second_new_is_an_edit(tmp_path):
    scenario = read_opendss(small_feeder(tmp_path, "new load.base kw=250"))
    assert [leg.kw for leg in scenario.network.legs] == [250]
    assert "load.base" in scenario.warnings[0]


def test_a_duplicate_that_is_allowed_gets_a_name_of_its_own(tmp_path):
    path = small_feeder(tmp_path, "set allowduplicates=yes\nnew load.base bus1=a.1 phases=1 kv=7.2 kw=250")
    assert [(leg.name, leg.kw) for leg in read_opendss(path).network.legs] == [("base", 400), ("base_2", 250)]


def test_a_part_that_only_a_current_source_feeds_is_refused(tmp_path):
    (problem,) = problems(
        small_feeder(tmp_path, "new isource.i bus1=z amps=10\nnew reactor.z bus1=z r=700 x=0")
    )
    assert "line 5: isource.i: it feeds a part that no Vsource reaches" in problem


def test_bases_come_from_the_source_and_the_windings(tmp_path):
    body = """\
new transformer.reg phases=1 buses=[a.1 r.1] kvs=[7.62 7.62]
new transformer.can phases=1 windings=3 buses=[r.1.10 drop.1.10 drop.10.2] kvs=[7.2 0.12 0.12]
new reactor.rod phases=1 bus1=r.10 r=5 x=0
new reactor.bond phases=1 bus1=r.10 bus2=drop.10 r=0.01 x=0
new autotrans.auto buses=[a low] conns=[series wye] kvs=[12.47 4.16]
new line.low bus1=low bus2=far linecode=oh"""
    (path := tmp_path / "bare.dss").write_text(HEAD + body)
    scenario = read_opendss(path)
    expected = {"s": 12.47, "a": 12.47, "r": 12.47, "drop": 0.2078, "low": 4.16, "far": 4.16}
    assert {bus.name: bus.kv for bus in scenario.network.buses} == expected
    assert "12.47, 4.16 and 0.2078 kV" in scenario.assumptions[-1]


def test_a_base_that_would_hide_a_bus_gives_way_to_its_winding(tmp_path):
    body = "new transformer.t buses=[a b] kvs=[12.47 0.4]\nset voltagebases=[12.47]\ncalcv"
    (path := tmp_path / "short.dss").write_text(HEAD + body)
    scenario = read_opendss(path)
    assert scenario.network.buses[-1].kv == 0.4
    assert "base of bus b is far from" in scenario.warnings[0]


@pytest.mark.parametrize(
    "study",
    [
        "solve\nset mode=dynamics\nnew fault.f bus1=a.1\n~ r=2\nsolve\nopen line.feed 1\nsolve",
        "solve\nnew fault.f bus1=a.1 r=2\nsolve mode=dynamics number=1",
        "new fault.f bus1=a.1 r=2\nsolve mode=mf",
    ],
)
def test_what_only_a_skipped_study_changes_is_left_out(tmp_path, study):
    scenario = read_opendss(small_feeder(tmp_path, after=study))
    assert scenario.network == read_opendss(small_feeder(tmp_path)).network
    assert any("study that is skipped" in warning for warning in scenario.warnings)


def test_a_change_during_a_study_counts_once_a_power_flow_follows(tmp_path):
    after = "solve\nsolve mode=faultstudy\nedit load.base\n~ kw=250\nsolve mode=snapshot"
    assert read_opendss(small_feeder(tmp_path, after=after)).network.legs[0].kw == 250


def test_a_series_too_long_to_solve_is_cut_to_its_last_steps(tmp_path):
    body = "new loadshape.d npts=3 interval=1 mult=[0.2 0.5 0.7]\nload.base.yearly=d"
    scenario = read_opendss(small_feeder(tmp_path, body, "solve mode=yearly number=900002"))
    assert scenario.network.legs[0].kw == 200
    assert "only the last 24 of these 900,002 time steps" in scenario.warnings[0]


def test_what_a_switch_could_bring_in_keeps_its_rating(tmp_path):
    body = (
        "new line.tie bus1=a bus2=b switch=yes enabled=no\n"
        "new load.far bus1=b kv=12.47 kw=90 kvar=30 conn=delta\n"
        "new pvsystem.far bus1=b.1 phases=1 kv=7.2 pmpp=20 kva=30\n"
        "new capacitor.off bus1=a kv=12.47 kvar=300 states=[0]\n"
        "new capacitor.out bus1=a kv=12.47 kvar=150 enabled=no"
    )
    network = read_opendss(small_feeder(tmp_path, body, "set loadmult=0.5")).network
    assert [complex(leg.kw, leg.kvar) for leg in network.legs[1:]] == pytest.approx(
        [15 + 5j] * 3 + [20], rel=1e-4
    )
    assert [(shunt.kvar, shunt.terminal.open) for shunt in network.shunts] == [
        (-300, (0, 1, 2)),
        (-150, (0, 1, 2)),
    ]
