"""Attention over a layer of the compressed KV cache: one interface, `attend`, and its back ends.

The back ends are `cpu` (numba), `gpu` (Triton) and `portable` (torch). All three support the same kinds of attention.
Shapes use B sequences, H KV heads, G query heads per KV head, t new tokens and T buffered tokens. Keys have Dk
channels, and values Dv.
"""

from kvcompress.attention.backends import attend, write_token
from kvcompress.attention.buffer import UncompressedBuffer, Visible

__all__ = ["UncompressedBuffer", "Visible", "attend", "write_token"]
