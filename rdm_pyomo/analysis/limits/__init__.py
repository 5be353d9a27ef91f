"""Which limit is at risk."""
