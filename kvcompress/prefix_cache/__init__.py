"""Compressed prompts, kept in memory and on disk for reuse.

`prefixes.py` and `identity.py` know transformers' models. The rest serves any host.
"""
