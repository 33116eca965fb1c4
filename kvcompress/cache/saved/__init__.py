"""Saving the KV cache of a transformers model, and loading it again."""
