"""The contraction loop and the contractors that it drives."""
