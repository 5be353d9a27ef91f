"""Tasks that worker processes can import, and a short series to give them."""

import os
import time
from pathlib import Path

from rdm_pyomo.errors import InputError

ROOT = Path(__file__).resolve().parents[2]
TUTORIAL = ROOT / "data" / "tutorial.dat"
#: for a process that a test starts
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}


class Remembering:
    """Tells how many jobs this very object has done. Some jobs are slow, wrong or deadly."""

    def __init__(self):
        self.done = 0

    def __call__(self, job):
        self.done += 1
        if job == "slow":
            time.sleep(0.2)
        if job == "refused":
            raise InputError("one cause", "another")
        if job == "deadly":
            os._exit(1)
        return 1 / 0 if job == "wrong" else (job, self.done)


def fail_if_the_farm_is_metered(model, quantity):
    if ("bus.farm", "b", "v") in model.BUS_METERS:
        raise RuntimeError("<b>no</b>")


def write_readings(path, farm_kw=(135, 136, 137, 400, 138, 139, 140)):
    """Hourly, for the tutorial. 400 kW contradicts the spur's meter, and two times have an extra meter."""
    rows = [f"{hour:02}:00,load.farm,b,p,{kw},4%" for hour, kw in enumerate(farm_kw)]
    rows += ["01:00,bus.village,ab,v,0.99,3%", "02:00,line.trunk,total,p,2157,1%"]
    path.write_text("\n".join(["time,element,phase,quantity,value,tolerance", *rows]))
    return path


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def times_written(out):
    """The times that an unfinished run has written bounds for."""
    lines = [line for part in out.glob("unfinished/*.part") for line in part.read_text().splitlines()[1:]]
    return {line.split(",")[0] for line in lines}
