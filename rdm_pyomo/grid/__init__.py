"""The network, its measurements and its equations."""
