"""What is known about one snapshot before any method runs.

`prepared` holds a network that is ready for any number of snapshots. `declared` gathers the readings and the
`defaults` for what they leave out, and `rows` holds these intervals in per unit. `meters` groups the readings
that may be faulty together. `prior` is the box that the voltages are assumed to start in. A `problem` joins
all of this, and a `box` is what the methods then narrow.

Two modules serve the results: `service` finds the voltages that limits apply to, and `attained` keeps the
values that exact power flows have reached.
"""
