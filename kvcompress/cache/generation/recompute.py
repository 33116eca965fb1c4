"""A chat in a user's own KV cache is prefilled again from its start, each time that it has more than doubled.

Its early turns were compressed to the small budget of a short text, and only a recompute brings them back.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kvcompress.cache.generation.prefill import plain_prompt, prefilling_in_chunks
from kvcompress.cache.state import CacheState, HookedCache
from kvcompress.compression.growth import needs_recompute
from kvcompress.storage.history import UNKNOWN


@contextmanager
def recomputing_if_due(cache: HookedCache, model: Any, arguments: dict[str, Any], end: int | None) -> Iterator[None]:
    """Surround a `generate()` whose prompt ends after `end` tokens. If the recompute fails, the cache is as it was."""
    state = cache.state
    if end is None or state.thread is not None:
        yield
        return
    if state.awaits_first_prompt or not state.num_compressed:  # nothing has been lost to a smaller budget
        state.last_full_prefill = end
    state.last_full_prefill = state.last_full_prefill or state.history.seen
    if not (_is_due(state, end) and _has_the_whole_text(state, model, arguments)):
        yield
        return

    before = copy.copy(state)  # a reset replaces every part, and alters none
    try:
        state.reset()
        state.last_full_prefill = end
        with prefilling_in_chunks(model, cache, arguments):
            yield
    except BaseException:
        if state.history.seen < end:
            vars(state).update(vars(before))
        raise


def _is_due(state: CacheState, end: int) -> bool:
    is_prefilling = state.schedule.prompt_end is not None  # the prompt's first chunks are in already
    has_grown = end - state.last_full_prefill >= state.config.interval
    return not is_prefilling and has_grown and needs_recompute(state.config, state.last_full_prefill, end)


def _has_the_whole_text(state: CacheState, model: Any, arguments: dict[str, Any]) -> bool:
    """Whether the prompt's ids are all that the cache was given. Embeddings and images are not at hand any more."""
    in_any_chunks = arguments | {"prefill_chunk_size": 0}
    return plain_prompt(model, in_any_chunks) is not None and not (state.history.ids == UNKNOWN).any()
