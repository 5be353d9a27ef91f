"""What is known about one snapshot before any method runs.

`feeder` prepares a network, once for any number of snapshots. `declared` gathers the user's readings and the
defaults for what they leave out, and `rows` holds these intervals in per unit. `prior` is the box that the
voltages are assumed to start in. A `problem` joins all of this, and a `box` is what the methods then narrow.
"""
