"""One `generate()` with a `CompressedCache`. Start at `run.py`."""
