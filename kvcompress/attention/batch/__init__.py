"""Attention for all the requests of an engine's step at once.

Each request has a compressed segment of its own, and uncompressed tokens in the engine's shared blocks. Shapes use R
requests with T new tokens in all, and blocks of N tokens.
"""

from kvcompress.attention.batch.dispatch import attend, can_be_captured
from kvcompress.attention.batch.step import Step
from kvcompress.attention.batch.table import NO_SEGMENT, SegmentLayer, SegmentTable

__all__ = ["NO_SEGMENT", "SegmentLayer", "SegmentTable", "Step", "attend", "can_be_captured"]
