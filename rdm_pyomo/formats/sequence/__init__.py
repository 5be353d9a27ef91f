"""What the readers of pandapower and power-grid-model have in common.

Both tools describe a three-wire network by its sequence data. `wires` turns such data into phases, and checks
the result against the tool's power flow. `windings` and `earthing` do the same for transformers. `sensors`
turns readings with a standard deviation into rows, and `outlets` places those that include a source's power.
"""
