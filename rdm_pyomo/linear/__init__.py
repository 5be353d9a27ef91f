"""Turning the network's equations into linear ones, with a proved bound on everything that is left out.

1. `enclosure` makes the first box from the readings and the prior. `currents` bounds the currents for it.
2. `linearisation` writes each quantity as a linear function of the state, plus a remainder.
3. `columns` gives each input, such as a load's power, its RDM variables α.
4. `elimination` solves the linear laws, so that every quantity becomes a function of the α alone. It uses the
   sparse LU factors in `factors`. On a large feeder, `condensation` does this one zone at a time.

`response` has plain sensitivities for the point estimate. It proves nothing.
"""
