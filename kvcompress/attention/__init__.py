"""Attention over a compressed layer: one interface, `attend`, and its back ends."""

from kvcompress.attention.dispatch import Tail, attend

__all__ = ["Tail", "attend"]
