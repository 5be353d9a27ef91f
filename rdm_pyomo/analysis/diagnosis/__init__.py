"""Which meter is wrong, and which is worth improving."""
