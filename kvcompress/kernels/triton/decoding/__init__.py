"""A decode step's three launches, which are `plan`, `decode` and `merge`, and its loop over quantised entries."""
