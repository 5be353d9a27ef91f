"""The network and its physics, with no uncertainty and no solver.

`network` is a feeder as plain data, `measurement` a reading and its address, and `scenario` a network with
its readings and settings. `primitives` gives each element's laws, and `equations` assembles them over one
vector of voltages and currents, with `departures` for uncertain impedances and taps. `quantities` writes
everything that can be read or bounded in terms of that vector, and `powerflow` solves for it.

Four words are used throughout the package:

- An *address* names one quantity by its element, terminal, phase and kind, as in bounds.csv.
- A *row* is an interval for one address. It is a reading, a range that the user stated, or a default.
- A *leg* is the part of a load or generator between two nodes. A three-phase load has three.
- A *parameter* is a factor on an impedance, a tap, or the state of a switch.
"""
