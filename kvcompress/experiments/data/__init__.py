"""The documents that experiments read."""
