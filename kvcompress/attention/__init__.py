"""Attention over a compressed layer: one interface, `attend`, and its back ends."""

from kvcompress.attention.backends import BackendCheck, check_backend
from kvcompress.attention.buffer import UncompressedBuffer, Visible
from kvcompress.attention.dispatch import attend, write_token

__all__ = ["BackendCheck", "UncompressedBuffer", "Visible", "attend", "check_backend", "write_token"]
