"""Compression boundaries: where a request's uncompressed tokens move from vLLM's blocks into its compressed segment.

On a CPU, for example, a prompt of 4400 tokens has boundaries at 1024, 2048, 3072, 4096 and 4400. If its first 4224
tokens are to be a stored prefix, the last boundary is at 4224 instead. Its answer then has one every 1024 tokens. A
prompt of 300 tokens has none, and its answer has the first at 4096. The tokens between two boundaries are a *chunk*.

These are the points at which `compression/schedule.py` compresses under transformers. But vLLM cuts a prompt wherever
the batch happens to be full. Compression must not follow such cuts, or an answer would depend on its neighbours. So
each request's boundaries are planned ahead, and no step carries it past one.
"""

import sys
from collections.abc import Mapping
from typing import NamedTuple

from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig, interval_after, may_compress
from kvcompress.prefix_cache.keys import BLOCK
from kvcompress.prefix_cache.lengths import MARGIN, next_part_end
from kvcompress.tuning import CHUNK_TOKENS

_MOST_WAITING = 2 * CHUNK_TOKENS  # of a prompt's last tokens, whatever the interval


class Boundary(NamedTuple):
    tokens: int  # how many tokens the request has computed when it gets here
    target: int  # the length of the text that is being compressed, which exceeds `tokens` if more chunks follow
    is_stored: bool = False  # whether the segment goes into the prefix cache
    is_decoding: bool = False


def is_short(config: CompressionConfig, tokens: int) -> bool:
    """Whether a text of this length stays exact, in vLLM's blocks alone."""
    return tokens < (config.min_tokens or 0)


def prompt_targets(config: CompressionConfig, compressed: int, length: int, stored: list[int]) -> dict[int, bool]:
    """Return the lengths to which a prompt is compressed after its first `compressed`, and whether each is stored.

    The prefix cache has chosen the `stored` lengths. The prompt's end then waits for a later turn, or for its answer.
    """
    targets = dict.fromkeys(stored, True)
    last = max([compressed, *targets])
    is_due = last == 0 and may_compress(config, length)
    if is_due or (length - last >= waiting_limit(config, last) and not is_short(config, length)):
        targets[length] = False
    return targets


def prompt_boundaries(computed: int, targets: Mapping[int, bool], chunk_tokens: int) -> list[Boundary]:
    """Cut the way to each target into chunks. The first also has the exact tokens among those `computed` already."""
    boundaries = []
    for target, is_stored in targets.items():
        boundaries += [Boundary(tokens, target) for tokens in range(computed + chunk_tokens, target, chunk_tokens)]
        boundaries.append(Boundary(target, target, is_stored))
        computed = target
    return boundaries


def decoding_boundary(config: CompressionConfig, compressed: int, prompt_length: int, stores: bool) -> Boundary | None:
    """Return the next boundary after the prompt, or None if answers are not compressed."""
    if not config.compresses_answers:
        return None
    if stores:
        tokens = next_part_end(config, prompt_length, compressed)
    else:
        due = (compressed or prompt_length) + interval_after(config, compressed)
        tokens = due if compressed or not is_short(config, prompt_length) else config.min_tokens or 0
        tokens = max(tokens, prompt_length + 1)
    if config.memory_share is not None:
        tokens = max(tokens, SHORTEST_COMPRESSED)
    return Boundary(tokens, tokens, stores, is_decoding=True)


def waiting_limit(config: CompressionConfig, compressed: int = sys.maxsize) -> int:
    """Fewer than this many of a long prompt's last tokens stay uncompressed."""
    return min(_MOST_WAITING, max(interval_after(config, compressed), SHORTEST_COMPRESSED) + MARGIN + BLOCK)


def longest_wait(config: CompressionConfig) -> int:
    """Return the most tokens that wait in blocks for a boundary, besides those of an answer that has none."""
    tokens = waiting_limit(config)
    if not config.compresses_answers:
        return max(tokens, config.min_tokens or 0)
    return max(tokens + interval_after(config, 0), config.min_tokens or 0) + BLOCK


def longest_chunk(config: CompressionConfig, chunk_tokens: int = CHUNK_TOKENS) -> int:
    """Return the most tokens from one boundary to the next: those that have waited, and a new turn's."""
    return longest_wait(config) + chunk_tokens
