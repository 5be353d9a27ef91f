"""The baseline: redraw every load within ±10%, solve in OpenDSS, and keep each voltage's range.

python benchmarks/sampling.py NETWORK.dss SOLVES    # prints the CPU seconds that the solves took
"""

import sys
import time
from pathlib import Path

import numpy as np
import opendssdirect as dss


def main(network: Path, solves: int) -> None:
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{network.resolve()}"')
    dss.Solution.Solve()
    nominal = np.array([(load.kW(), load.kvar()) for load in dss.Loads])
    lowest = highest = np.array(dss.Circuit.AllBusMagPu())
    random, start = np.random.default_rng(0), time.process_time()
    for _ in range(solves):
        dss.Loads.First()
        for kw, kvar in (nominal * random.uniform(0.9, 1.1, nominal.shape)).tolist():
            dss.Loads.kW(kw)
            dss.Loads.kvar(kvar)
            dss.Loads.Next()
        dss.Solution.Solve()
        voltages = np.array(dss.Circuit.AllBusMagPu())
        lowest, highest = np.minimum(lowest, voltages), np.maximum(highest, voltages)
    print(time.process_time() - start)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
