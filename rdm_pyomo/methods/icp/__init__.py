"""Interval constraint propagation."""
