"""Calibration: what a whole series proves about the things that do not change in it, and what is wrong.

`run` takes these steps in turn.

1. `screening` checks the readings of every time against the network. Where they conflict, it adopts one
   correction at a time until they agree. Statistics choose each correction, and an estimate then proves that
   the readings conflict without it.
   - `fitter` and `linear_fit` linearise one time about the power flow that fits it best, and `stretching`
     measures how far its readings are from agreeing.
   - `suspects` lists the faults that could be the cause, and `explanations` tries the likeliest.
   - `remedies` turns an explanation into one of the `corrections`, which change a series as it is read.
2. `hints` looks for the faults that cause no conflict: a meter's voltages in the wrong order, and a reversed
   meter. Such a hint only ever widens a reading, so no proof rests on it.
3. `analysis.phases` proves the phases that are in doubt.
4. `parameters` narrows the taps and impedances, with `cable_types` if lines are to share their factors.
5. `findings` puts the results in an engineer's words.

Only steps 3 and 4, and the proofs of step 1, are guaranteed. The rest is plain floating point.
"""
