"""The modified Krawczyk operator."""
