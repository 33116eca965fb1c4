"""Where a text's compressed parts end, if they are to be stored.

A first prompt of 5,000 tokens is compressed as far as 4,864, because its last 128 or more may be a question that
changes, and 4,864 is the last multiple of 64 before them. A compressed part is fitted to all of its tokens, so it
serves only prompts that start with every one of them. A part that reached into the question would never be hit.
"""

from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig, interval_after, may_compress
from kvcompress.prefix_cache.keys import BLOCK

MARGIN = 128  # a prompt's part leaves out at least this many of its last tokens
REBUILD_TOKENS = 1024  # compressing an offloaded copy anew takes about as long as prefilling this many


def before_question(length: int) -> int:
    """Return the last block boundary that leaves out the question of a prompt of `length` tokens."""
    return max(0, length - MARGIN) // BLOCK * BLOCK


def part_ends(config: CompressionConfig, length: int, compressed: int, shared: int = 0) -> list[int]:
    """Return where to compress a prompt of `length` tokens, whose first `compressed` are so already.

    Say that a prompt of 9,000 tokens has no hit, and that its first 6,016 are `shared` with a recent prompt. One part
    ends there, because a third prompt is likely to share those too, and another at the usual 8,832.
    """
    if not may_compress(config, length):
        return []
    last = before_question(length)
    ends = []
    for end in (shared, last) if shared < last and may_compress(config, shared) else (last,):
        if end >= _earliest_end(config, compressed):
            ends.append(compressed := end)
    return ends


def next_part_end(config: CompressionConfig, length: int, compressed: int) -> int:
    """Return the block boundary at which an answer is next compressed, once its text has `length` tokens."""
    due = max(length + 1, _earliest_end(config, compressed), config.min_tokens or 0)
    return -(-due // BLOCK) * BLOCK


def _earliest_end(config: CompressionConfig, compressed: int) -> int:
    return compressed + interval_after(config, compressed) if compressed else SHORTEST_COMPRESSED
