"""`PrefixStore`: the prefix cache as transformers uses it. `prefix_cache/` has the parts that vLLM shares."""
