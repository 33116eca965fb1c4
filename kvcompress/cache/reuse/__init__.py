"""How a transformers model uses the prefix cache. Start at `call.py`. `prefix_cache/` has what vLLM shares."""
