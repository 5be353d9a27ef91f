"""Each customer's voltage over a series, judged as a supply standard would judge it.

`standards` has the limits of EN 50160 and ANSI C84.1. `customers` counts each customer's hours against them.
"""
