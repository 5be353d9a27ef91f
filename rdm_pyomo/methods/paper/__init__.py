"""The LP contractor as published, with an α for every voltage, current and reading.

`unknowns` lists those α, and `parameters` fills in the data of `models.paper` for a box. `contractor` makes a
Pyomo instance from them in each round, and minimises and maximises every α.
"""
