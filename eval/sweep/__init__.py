"""Tries the compressed KV cache on a tiny random model of every family in the installed transformers."""
