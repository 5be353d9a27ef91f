import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.methods.rdm.gaps import Gaps


class _Widths:
    """A box in which each entry is as wide as its index."""

    def __getitem__(self, entries):
        return Interval(0.0 * entries.index, 1.0 * entries.index)


def test_the_closing_pass_tells_voltages_the_trunk_and_the_rest_apart():
    gaps = Gaps(early_rounds=0, late_rounds=0, voltages=1, trunk=2, others=3)
    voltage, flows = Entries.of(np.array([900]), Part.MAGNITUDE, Part.ANGLE), np.array([1, 2, 60])
    targets = Entries.join(
        voltage, *(Entries.of(flows, part) for part in (Part.MAGNITUDE, Part.ANGLE, Part.P))
    )
    found = gaps.closing(_Widths(), targets, targets.index == 900)
    assert found.tolist() == [1, 3, 3, 3, 2, 3, 3, 3, 3, 3, 2]
