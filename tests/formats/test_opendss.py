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
    assert "isource.i, load.b" in scenario.warnings[0]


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
        "isource.x bus1=a amps=5",
        "fault.x bus1=a r=100",
        "autotrans.x buses=[a b] kvs=[12.47 4.16]",
        "indmach012.x bus1=a kv=12.47 kw=100",
        "gicline.x bus1=a bus2=b",
        "capacitor.x bus1=a kv=12.47 kvar=300 r=2 xl=20 conn=delta",
        "load.x bus1=a.1.1 phases=1 kv=7.2",
        "load.x bus1=b.2.4 phases=1 kv=7.2 rneut=5\nnew line.b phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4",
        "generator.x bus1=a kv=12.47 kw=100\nopen generator.x 1",
        "vsource.x bus1=a bus2=s basekv=0.1",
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
        (HEAD + "solve", "voltage bases are missing, for bus s, a"),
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
        (HEAD + TAIL + "solve mode=yearly number=1e6", "line 7: the script solves more than the limit"),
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
        "line 8: isource.e cannot be modelled",
    ]
    for problem, words in zip(problems(small_feeder(tmp_path, body)), expected, strict=True):
        assert words in problem


def test_unmodelled_elements_and_missing_bases_are_listed_together(tmp_path):
    found = problems(tmp_path / "wrong.dss", HEAD + "new isource.i bus1=a\nnew load.x bus1=a.1.1 phases=1")
    for problem, words in zip(found, ["isource.i", "load.x", "bases are missing"], strict=True):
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
