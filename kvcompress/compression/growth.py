"""When a text that grows turn by turn is recomputed, that is, prefilled again from its start."""

from kvcompress.compression.config import CompressionConfig


def needs_recompute(config: CompressionConfig, last_full_prefill: int, end: int) -> bool:
    """Whether a text that was last prefilled whole at `last_full_prefill` tokens is recomputed, now that it has `end`.

    What a short text lost to its small budget never comes back, however the budget grows. Recomputing each time that
    the text has more than doubled adds less than twice its final length in all.
    """
    return _size_follows_length(config) and end > 2 * last_full_prefill


def _size_follows_length(config: CompressionConfig) -> bool:
    """Whether a longer text may keep more of its beginning. Under a fixed size it may not, and `keep=1` keeps all."""
    if config.memory is not None:
        return isinstance(config.memory, float)
    return config.budget is None and config.keep != 1
