"""Choosing where the next meters should go.

A `plan` says how many meters of what kind, and `sites` where they may go. `greedy` adds one at a time:
`ranking` picks the site that promises most for the `goals`, and a `forecast` bounds the state as if that
meter had read the point estimate.
"""
