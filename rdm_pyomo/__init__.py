"""Guaranteed interval state estimation for unbalanced distribution feeders."""
