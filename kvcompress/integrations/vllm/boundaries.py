"""Compression boundaries: where a request's uncompressed tokens move from vLLM's blocks into its compressed segment.

For example, a prompt of 2300 tokens has boundaries at 1024, 2048 and 2300. If its first 2112 tokens are to be a stored
prefix, the last boundary is at 2112 instead. The tokens between two boundaries are a *chunk*.

vLLM cuts a prompt wherever the batch happens to be full. Compression must not follow such cuts, or an answer would
depend on its neighbours. So each request has boundaries of its own, and no step carries it past one.
"""

from typing import NamedTuple

from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig, may_compress
from kvcompress.tuning import CHUNK_TOKENS


class Boundary(NamedTuple):
    tokens: int  # how many tokens the request has computed when it gets here
    target: int  # the length of the text that is being compressed, which exceeds `tokens` if more chunks follow
    key: str | None = None  # the key under which the segment goes into the prefix cache
    is_decoding: bool = False


def prompt_boundaries(config: CompressionConfig, start: int, length: int, to_store: dict[int, str]) -> list[Boundary]:
    """Return the boundaries of a prompt whose first `start` tokens are compressed already.

    `to_store` has the keys of the prefixes to store, by their length.
    """
    targets: dict[int, str | None] = dict(to_store)
    last = max([start, *to_store])
    rest = length - last
    is_due = may_compress(config, length) and (last == 0 or rest >= config.interval)
    if is_due or rest >= uncompressed_limit(config):
        targets[length] = None

    boundaries = []
    for target, key in targets.items():
        boundaries += [Boundary(tokens, target) for tokens in range(start + CHUNK_TOKENS, target, CHUNK_TOKENS)]
        boundaries.append(Boundary(target, target, key))
        start = target
    return boundaries


def decoding_boundary(config: CompressionConfig, num_compressed: int, prompt_length: int) -> Boundary | None:
    """Return the next boundary after the prompt, or None if answers are not compressed."""
    if config.when != "always":
        return None
    tokens = max((num_compressed or prompt_length) + config.interval, prompt_length + 1)
    if config.memory_share is not None:
        tokens = max(tokens, SHORTEST_COMPRESSED)
    return Boundary(tokens, tokens, is_decoding=True)


def uncompressed_limit(config: CompressionConfig) -> int:
    """Fewer than this many of a prompt's last tokens stay uncompressed in vLLM's blocks."""
    return min(CHUNK_TOKENS, max(config.interval, SHORTEST_COMPRESSED))


def longest_chunk(config: CompressionConfig) -> int:
    """Return the most tokens from one boundary to the next."""
    return max(CHUNK_TOKENS, uncompressed_limit(config) + config.interval) if config.when == "always" else CHUNK_TOKENS
