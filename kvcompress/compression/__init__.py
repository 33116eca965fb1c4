"""The core: when and how far to compress a KV cache, and running a method on each of its sequences.

Start at `compress.py`. The core knows a model only as a `Host`, so that transformers and vLLM can both run it.
"""
