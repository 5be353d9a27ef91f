"""Running a method: the fixed-point loop, the choice of method, and the user's own constraints."""
