"""Local optimisation of the nonconvex model. It is the one method whose bounds are not guaranteed.

`objective` writes a quantity as a smooth function, and `nlp` minimises it with an interior-point solver.
`search` keeps the solutions that an exact power flow confirms. `contractor` takes their extremes as bounds.
"""
