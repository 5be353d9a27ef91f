"""A smaller network with the same power flows, and the way from its bounds back to the user's network.

Networks drawn from maps have many buses at which nothing happens. Two steps remove them:

- A *spur* is a line that leads to no load. It carries no current, so both of its ends have one voltage.
- A *chain* is a run of lines of one cable type with nothing between them. All carry one current, so they act
  as one line of their total length, whose factors are the length-weighted means of theirs.

Both steps are exact only for lines that draw no charging current, so every other line stays as it is. So does
every element that has a reading.

Take any state of the user's network that meets the rows, and leave out the removed buses. What is left is a
state of the reduced network that meets its rows, and so it lies in the bounds of any method. The rest of the
state is a known function of that part and of the lines' own factors, which interval arithmetic then bounds.

- `network` finds the spurs and chains. It depends on the network and on which elements must stay.
- `scenario` turns a scenario into the reduced one.
- `carry` takes bounds, states and proofs from the reduced network to the user's.
- `chains` has the mathematics of what lies inside a chain.

`estimation/reduced.py` puts these around an estimate.
"""
