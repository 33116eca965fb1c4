"""The transformers host: a compressed KV cache for `generate()` and for plain calls of a model.

`cache.py` and `enable.py` are what users call, and `state.py` is what a cache holds. `hooks.py` sends a model's calls
to `generation/` and `forward/`. `hf/` knows the insides of transformers.
"""
