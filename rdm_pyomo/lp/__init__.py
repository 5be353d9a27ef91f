"""Proving bounds over a linear program. Nothing here knows about power networks.

A `program` is a set of linear constraints on variables α in [0, 1], and `targets` are the linear functions to
be bounded over it. No solver is trusted. A solver only suggests multipliers for the constraints, and the
`certificate` turns any multipliers into a bound that holds in spite of rounding.

`sweep` runs that process, and takes its multipliers from one of three sources:

- `splitting` treats thousands of targets at once, after `merging` columns that are nearly parallel.
- `highs` solves one LP at a time from the arrays.
- `persistent` solves one LP at a time from a Pyomo instance, with the solver that the user names.

`tolerant` is a sweep whose bounds hold even if a few meters are faulty. `budget` keeps the time, and
`threads` shares the work among cores. `elastic`, `quadratic` and `projection` solve side problems for the
diagnosis and the point estimate, and prove nothing.
"""
