"""Attention over a compressed layer: one interface and its back ends."""
