"""Trying the cache on a tiny random model of every family in the installed transformers."""
