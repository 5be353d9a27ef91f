"""Answers that are built on estimates. Each part is a client of `estimation.estimator`.

`findings` takes one snapshot from start to end, with a `diagnosis` if its readings contradict each other.
`series` does that for many times, on the `workers`, and `compliance` judges each customer over them.
`placement` chooses new meters, `calibration` learns the network from a series, `capacity` finds what can
safely be connected, and `study` compares the methods.
"""
