"""The network and its physics, with no uncertainty and no solver.

`network` is a feeder as plain data, `measurement` a reading and its address, and `scenario` a network with
its readings and settings. `primitives` gives each element's laws, and `equations` assembles them over one
vector of voltages and currents, with `departures` for uncertain impedances and taps. `quantities` writes
everything that can be read or bounded in terms of that vector, and `powerflow` solves for it.
"""
