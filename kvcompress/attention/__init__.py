"""Attention over a compressed layer: one interface, `attend`, and its back ends."""

from kvcompress.attention.call import Tail, Visible
from kvcompress.attention.dispatch import attend

__all__ = ["Tail", "Visible", "attend"]
