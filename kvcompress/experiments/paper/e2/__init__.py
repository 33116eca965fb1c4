"""E2: the methods at equal size, on real heads."""
