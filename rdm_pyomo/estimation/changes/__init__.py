"""Bounds on the state after a change, over every state that the readings allow before it.

Feeding today's bounds into the changed network would lose all that the meters say about sums of loads. So
both networks are written in the α of one LP, today's, and the changed network adds only small remainders.

- `changed` builds the changed network's problem, and refuses a change that cannot be bounded.
- `today` holds the LP of the states that the readings allow.
- `link` says which of the changed network's inputs are today's, and carries the point estimate over.
- `linked` writes the changed network's quantities in today's α, and bounds the remainders.
- `response` is the dependence of some quantities on those remainders, and on the size of what is added.
- `contractor` is the combinator that `solve --change` runs.
- `model` builds the LP of both networks again, for the total loss and for the user's Pyomo instance.
"""
