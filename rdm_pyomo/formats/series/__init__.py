"""Timed readings, from the order in which files have them to one time at a time."""
