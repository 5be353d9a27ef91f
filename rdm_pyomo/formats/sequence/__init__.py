"""What the readers of three-wire networks, given by their sequence data, have in common."""
