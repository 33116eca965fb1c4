"""The prefix cache: compressed KV caches of prompts' prefixes, kept in memory and on disk for reuse.

This package serves any host. `cache/store/` builds `PrefixStore` on it for transformers, and `integrations/vllm/` uses
its parts inside vLLM.
"""
