"""The speed of this checkout on the CPU, beside that of another, in one run."""
