"""Proving phases from a series of readings. `docs/phases.md` gives the argument in full.

An element's phase is the same at all times, so each possible phase gets one variable from 0 to 1 that all
the times share. A phase is ruled out when the certificate proves that its variable cannot reach 1.

- `observations` turns the series into arrays, on the split network of `estimation.phases`.
- `transfer` and `linear` write the voltages and the metered currents as linear forms in the legs' currents.
- `enclosure` bounds the mean voltages at all times at once, with the help of the limits in `supplies`. That
  makes each reading a linear form in the legs' powers, with coefficients that lie in proved intervals.
- `neighbours` finds the pairs of voltmeters that cannot be on one phase.
- `programs` builds the linear programs from all this, and `probing` rules phases out with them.
- `search` lets these steps take turns until nothing more is gained, and `proofs` gives the result.
- `likely` picks the best-fitting phase of each element. It proves nothing.
"""

from rdm_pyomo.analysis.phases.proofs import (
    ElementPhase,
    PhaseConflict,
    PhaseProofs,
    likely_phases,
    prove_phases,
    with_followers,
)

__all__ = ["ElementPhase", "PhaseConflict", "PhaseProofs", "likely_phases", "prove_phases", "with_followers"]
