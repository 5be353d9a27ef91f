"""Moved to `estimation.limits`."""
