"""The paper's comparison of the methods, on states whose truth is known.

`samples` draws seeded true states with their readings. `run` estimates each of them with each method, and
`scores` measures the bounds against the truth.
"""
