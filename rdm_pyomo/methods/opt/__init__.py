"""Local solves of the nonconvex model."""
