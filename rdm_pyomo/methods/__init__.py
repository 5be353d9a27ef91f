"""The estimation methods, one package each. They do not import one another.

`rdm` is the default, and `paper` is the method as published. `icp`, `mko` and `opt` are the paper's rivals.
Each has a `contractor`: an object that takes a box of bounds and returns a narrower one. The loop in
`estimation.loop` calls it round after round.
"""
