"""The prefix cache: compressed KV caches of prompts' prefixes, kept in memory and on disk for reuse.

This package serves any host. `PrefixStore` is built on it for transformers, and `integrations/vllm/` uses its parts.
"""
