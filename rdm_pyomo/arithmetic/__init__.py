"""Arithmetic whose results are sure to hold the exact answer, whatever the rounding.

The estimator works on whole arrays: `interval` has real intervals, and `rectangle` has phasors and arcs of
angles. `context` sets up NumPy for them.

The rest is the public `RDM` number of the paper's section II. `rdm` defines it, `polynomial` holds its exact
formula in the α, and `span` finds the range of that formula.
"""
