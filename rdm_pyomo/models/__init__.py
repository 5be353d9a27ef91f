"""The Pyomo models. Start with `paper`, which states each equation under the paper's number.

- `paper` is the LP of (19) to (39). It is written in `symbols`, and `mean_value` linearises it as in (38).
- `rdm` is the same LP with the voltages and currents eliminated. Its coefficients are held by `terms`.
- `physical` adds expressions in pu, A and kW to an instance of either, and `bound` proves their ranges.
- `earlier_names` keeps some older names of `paper`'s components working.
- `nonconvex` is the exact model, which the method `opt` solves locally.
- `scenario` loads a `.dat` file, whose tables are listed in `schema`.
"""
