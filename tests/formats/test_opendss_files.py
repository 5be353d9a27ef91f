"""OpenDSS scripts as they are saved on Windows, and what reading one must leave alone."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import opendssdirect
import pytest
from support.scripts import EVERYDAY, HEAD, TAIL, small_feeder

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.opendss import read_opendss

SOUTH = HEAD + "! Zürich\nnew line.Süd bus1=a bus2=SÜD linecode=oh\nnew load.b bus1=süd kv=12.47\n" + TAIL
REPORTS = """\
set editor=notepad.exe demandinterval=yes diverbose=yes overloadreport=yes log=yes recorder=yes
set tracecontrol=yes querylog=yes showexport=yes casename=run
edit regcontrol.reg debugtrace=yes
edit loadshape.day action=dblsave
solve
edit monitor.head action=save
edit energymeter.head action=zonedump
sh voltages ln nodes
Plot circuit power max=2000
Export voltages
save circuit
dump line.head debug
closedi
distribute kw=100
doscmd touch ran
fileedit town.dss
? line.head.length
"""


def written(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read_opendss(written(tmp_path_factory.mktemp("clean") / "clean.dss", SOUTH)).network


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n"), ("utf-8", "\r")]
)
def test_encodings_and_line_ends(tmp_path, clean, encoding, line_end):
    assert [bus.name for bus in clean.buses] == ["s", "a", "süd"]
    written(tmp_path / "part.dss", SOUTH.replace("\n", line_end), encoding)
    assert read_opendss(written(tmp_path / "run.dss", "redirect part.dss", encoding)).network == clean


@pytest.mark.parametrize(
    "command",
    [
        r'Redirect "my feeders\NORTH\master file.dss"',
        r"Compile (.\My Feeders\north\..\North\MASTER FILE.DSS)",
        r"redirect my feeders\north\master file  ! no quotes, no suffix",
        'cd "my feeders"\nset datapath=north\nredirect [master file.dss]',
    ],
)
def test_windows_file_names(tmp_path, clean, command):
    written(tmp_path / "My Feeders" / "Common.DSS", SOUTH)
    written(tmp_path / "My Feeders" / "North" / "Master File.dss", r"redirect ..\common.dss")
    assert read_opendss(written(tmp_path / "run.dss", command)).network == clean


def test_the_ways_to_spell_a_script(tmp_path, clean):
    text = SOUTH.replace(
        "new load.base bus1=a.1 phases=1", "/* old\nnew load.x\n*/\nNEW\tobject=Load.BASE, 1, A.1\n~"
    )
    text = text.replace("kw=400", "kw = 1 // to come\nload.base.kw=(200 2 *)").replace(
        "calcvoltagebases", "calcv"
    )
    assert (
        read_opendss(
            written(tmp_path / "run.dss", "var @km=2\n" + text.replace("length=2", "len=@km"))
        ).network
        == clean
    )


@pytest.mark.parametrize(
    ("encoding", "shape"),
    [
        ("ascii", r"csvfile=shapes\DAY.csv"),
        *((encoding, r"mult=(file=shapes\DAY.csv)") for encoding in ("ascii", "utf-8-sig", "utf-16")),
    ],
)
def test_load_shapes_in_files(tmp_path, encoding, shape):
    written(tmp_path / "Shapes" / "Day.CSV", "0.5\r\n0.25\r\n", encoding)
    body = f"new loadshape.d npts=2 interval=1 {shape}\nload.base.daily=d"
    assert read_opendss(small_feeder(tmp_path, body, "solve mode=daily number=1")).network.legs[0].kw == 200


def test_a_shape_file_that_opendss_cannot_decode_is_named(tmp_path):
    written(tmp_path / "day.csv", "0.5\n", "utf-8-sig")
    with pytest.raises(InputError, match=r"line 5: .*save day\.csv as plain CSV"):
        read_opendss(small_feeder(tmp_path, "new loadshape.d npts=1 csvfile=day.csv"))


def test_coordinates(tmp_path):
    written(tmp_path / "XY.csv", "bus,x,y\r\nS, 1.5, 2\r\nelsewhere,0,0\r\n", "utf-8-sig")
    scenario = read_opendss(small_feeder(tmp_path, after="buscoords xy.CSV\nbuscoords lost.csv"))
    assert [(bus.x, bus.y) for bus in scenario.network.buses] == [(1.5, 2), (None, None)]
    assert "line 9: there is no 'lost.csv'" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"run.dss": "redirect RUN.dss"}, "run.dss, line 1: run.dss includes itself"),
        ({"run.dss": "compile b.dss", "b.dss": "\nredirect run"}, "b.dss, line 2: run.dss includes itself"),
        ({"run.dss": "redirect lost.dss"}, "line 1: there is no 'lost.dss'"),
        ({"run.dss": r"redirect C:\feeders\a.dss"}, "name it relative to the script"),
        ({"run.dss": "redirect ab.dss", "Ab.dss": "", "aB.dss": ""}, "could be any of Ab.dss, aB.dss"),
        ({"run.dss": "redirect 0"} | {f"{k}.dss": f"redirect {k + 1}" for k in range(60)}, "50 deep"),
    ],
)
def test_files_that_cannot_be_followed(tmp_path, files, cause):
    for name, text in files.items():
        written(tmp_path / name, text)
    with pytest.raises(InputError, match=cause):
        read_opendss(tmp_path / "run.dss")


def test_a_published_run_script_gives_its_last_circuit(shared):
    scenario = read_opendss(shared / "feeders" / "123Bus" / "Run_IEEE123Bus.DSS")
    taps = {each.name: each.windings[1].tap for each in scenario.network.transformers}
    steps = {"reg1a": 7, "reg2a": -1, "reg3a": 0, "reg3c": -1, "reg4a": 8, "reg4b": 1, "reg4c": 5}
    assert {name: (taps[name] - 1) / 0.00625 for name in steps} == pytest.approx(steps)
    assert "skipped: plot, show, help" in scenario.warnings[0]


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_reports_write_nothing(tmp_path, monkeypatch, capfd, platform):
    path = written(tmp_path / "feeder" / "town.dss", EVERYDAY + REPORTS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "platform", platform)
    assert "show, plot, export, save, dump" in read_opendss(Path("feeder/town.dss")).warnings[-1]
    assert sorted(tmp_path.rglob("*")) == [path.parent, path]
    assert Path.cwd() == tmp_path
    assert capfd.readouterr() == ("", "")


def test_the_callers_circuit_is_left_alone(tmp_path):
    opendssdirect.Commands("clear\nnew circuit.mine basekv=20\nnew load.own bus1=sourcebus kv=20 kw=7\nsolve")
    before = opendssdirect.Circuit.AllBusVolts(), opendssdirect.Basic.DataPath()
    path = written(tmp_path / "run.dss", "clearall\nset defaultbasefrequency=50\n" + SOUTH)
    assert read_opendss(path).network.frequency == 50
    assert (opendssdirect.Circuit.Name(), opendssdirect.Loads.AllNames()) == ("mine", ["own"])
    assert (opendssdirect.Circuit.AllBusVolts(), opendssdirect.Basic.DataPath()) == before
    assert read_opendss(small_feeder(tmp_path)).network.frequency == 60


def test_threads_can_read_at_once(tmp_path, clean):
    with ThreadPoolExecutor(4) as pool:
        scenarios = pool.map(read_opendss, [written(tmp_path / "run.dss", SOUTH)] * 8)
        assert [scenario.network for scenario in scenarios] == [clean] * 8


def test_the_reader_imports_nothing_heavy():
    program = "import sys, rdm_pyomo.formats.opendss; print(*sys.modules)"
    root = Path(__file__).parents[2]
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=root, text=True).split()
    assert "dss_python_backend" in loaded
    assert not {"pandas", "pyomo", "highspy", "matplotlib", "opendssdirect"} & set(loaded)


def test_an_equals_sign_in_a_name_does_not_make_it_a_file(tmp_path):
    path = small_feeder(tmp_path, 'new line.x bus1=a bus2="=cmd" linecode=oh')
    assert "=cmd" in [bus.name for bus in read_opendss(path).network.buses]
    with pytest.raises(InputError, match="the value of linecode holds an '='"):
        read_opendss(small_feeder(tmp_path, 'new line.x bus1=a bus2=b linecode="=oh"'))


# OpenDSS keeps the address of the C environment from when it was loaded, and adding a variable can move that.
MOVED_ENVIRONMENT = """
import concurrent.futures, ctypes, pathlib, sys
environ = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "environ")
real, old = environ.value, (ctypes.c_void_p * 2)()
environ.value = ctypes.addressof(old)
import dss_python_backend
environ.value, old[0] = real, 1
from rdm_pyomo.formats.opendss import read_opendss
reading = concurrent.futures.ThreadPoolExecutor().submit(read_opendss, pathlib.Path(sys.argv[1]))
print(len(reading.result().network.buses))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it rearranges the C library's environment")
def test_a_thread_can_read_after_the_environment_has_moved(tmp_path):
    command = [sys.executable, "-c", MOVED_ENVIRONMENT, small_feeder(tmp_path)]
    assert subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True) == "2\n"
