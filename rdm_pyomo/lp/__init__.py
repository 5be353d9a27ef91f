"""Linear programs: finding multipliers, and proving bounds from them."""
