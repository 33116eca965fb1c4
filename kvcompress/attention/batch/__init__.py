"""Attention for all the requests of an engine's step at once: each has its own pages, and a tail in shared blocks."""

from kvcompress.attention.batch.dispatch import attend, can_be_captured
from kvcompress.attention.batch.step import Step
from kvcompress.attention.batch.table import NO_SEGMENT, PageTable, SegmentLayer

__all__ = ["NO_SEGMENT", "PageTable", "SegmentLayer", "Step", "attend", "can_be_captured"]
