"""Compressed prompts, kept in memory and on disk for reuse."""
