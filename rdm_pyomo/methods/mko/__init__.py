"""The modified Krawczyk operator, a rival method: weighted least squares in interval arithmetic."""
