"""The Pyomo models. Start with `paper`: it states the equations, and `rdm` is a presolve of it."""
