"""Texts that are compressed as they grow: an agent's trace, and a model's own thinking."""
