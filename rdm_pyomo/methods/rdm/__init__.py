"""The default method: the paper's LP, with the voltages and currents eliminated from it.

The only variables left are those of the loads, the sources and the uncertain parameters, and the constraints
are the meters. Start with `contractor`, which runs the rounds and the closing pass.

- `discs` takes the place of the first round on a small feeder.
- `condensed` builds the LP of a round. `screening` chooses its constraints when there are very many meters,
  and `cuts` adds some for very large loads. `instance` writes the LP as a Pyomo instance.
- `step` narrows the box with that LP, as precisely as `gaps` asks. `sectors` helps it with wide angles.
- `hulls` narrows the voltages without an LP, when the box is too wide for a linearisation to do well.
- `tolerant` is the contractor for `--tolerate`.
"""
