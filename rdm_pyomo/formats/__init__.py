"""Reading networks and readings into a scenario.

`scenarios.read_scenario` is the way in. It picks the network's reader: `dat`, `opendss`, `pandapower` or
`power_grid_model`, of which the last two share `sequence`. `table` then adds tables of readings and
utilities' exports, and `series` keeps those that have times.
"""
