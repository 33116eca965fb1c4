"""One forward pass with a `CompressedCache`. Start at `forward_pass.py`."""
