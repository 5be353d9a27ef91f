"""Why the readings contradict, what to do about it, and which readings make a bound wide.

The estimator proves a contradiction. Nothing here is proved: it looks for power flows in plain floating
point, and ranks the explanations that it finds.

- `conditions` puts every interval on one scale, and `tangent` finds the state that fits them best.
- `repairs` searches for the fewest readings to widen, and `causes` picks the likeliest of its results.
- `only_defaults`, `wrong_phases` and `remedies` ask whether the defaults or the network's file are at fault.
- `hints` names slips such as a flipped sign, and `conflict` lists the readings that cannot all hold.
- `trials` checks each piece of advice by running the estimate with it, and `set_aside` drops suspects.
- `diagnose` puts these together, and tells whether a known cause explains another time of a series too.
- `influence` is for a result that has bounds: it says whose tolerances their widths come from.
"""
