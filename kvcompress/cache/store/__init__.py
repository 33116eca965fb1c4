"""`PrefixStore`: the prefix cache for transformers models. `prefix_cache/` has the parts that vLLM shares."""
