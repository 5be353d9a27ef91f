"""Interval constraint propagation, a rival method that uses no LP.

`projections` solves each linear law for each of its variables. `balance` adds the same laws in terms of
power. `contractor` applies them all in turn, until the bounds stop shrinking.
"""
