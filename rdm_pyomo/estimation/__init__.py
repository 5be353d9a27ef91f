"""From a scenario to guaranteed bounds.

`estimator` is the way in. It passes a `task` down a chain of contractors, each of which deals with one thing
and returns an `outcome`:

- `switching` takes the union over the states of unknown switches, with `relaxation` to cover many states in
  one estimate and `unsolved` for those that were not reached.
- `phases` does the same for unknown phases. Both join their cases in `union`.
- `loss_and_unbalance` tightens the bounds on the whole circuit's loss and on the voltage unbalance.
- `changes` carries the bounds over to the network after a change.
- `reduced` estimates on a smaller, equivalent network.
- `fixed_point` runs the paper's rounds (`loop`) with one of the `methods`. It widens the defaults that prove
  too narrow (`corners`, `holding`), and rules out collapsed states (`operating`).

`point` and `fit` find the point estimate, which is one power flow within the bounds. `limits` judges
the bounds against voltage limits and ratings.
"""
