"""E4: error against size, on synthetic heads."""
