"""One `generate()` with a `CompressedCache`. The hooks send it here, and so does `enable` once it has made a cache.

A chat in a user's own KV cache is prefilled again from its start, each time that it has more than doubled. Its early
turns were compressed to the small budget of a short text, and only such a recompute brings them back.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from kvcompress.cache.generation import workarounds
from kvcompress.cache.generation.prefill import plain_prompt, prefill_requested_chunks, prefilling_in_chunks
from kvcompress.cache.generation.prompts import checked_prompt_end, setting
from kvcompress.cache.hf import compat
from kvcompress.cache.state import CacheState, HookedCache
from kvcompress.compression.config import needs_recompute
from kvcompress.storage.history import UNKNOWN


def run_generate(cache: HookedCache, model: nn.Module, generate: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Check the prompt, tell the schedule after how many tokens it ends, and run transformers' `generate`."""
    state = cache.state
    state.check_usable()
    workarounds.check_chunking(model, arguments)
    workarounds.check_prompt_learning(state, model)
    prompt_end = checked_prompt_end(state, arguments)
    copies = max(setting(model, arguments, name) or 1 for name in ("num_beams", "num_return_sequences"))
    with _recomputing_if_due(cache, model, arguments, prompt_end):
        workarounds.announce_drafts(state, model, arguments)
        try:
            with state.prefilling(prompt_end, copies):
                arguments = prefill_requested_chunks(model, cache, arguments)
                with workarounds.mrope_positions(state, model, arguments, prompt_end) as arguments:
                    return generate(**arguments | workarounds.overruled_defaults(model, arguments))
        finally:
            for layer in state.layers:  # assisted decoding leaves recording on, which would put off every compression
                compat.stop_recording(layer)


@contextmanager
def _recomputing_if_due(cache: HookedCache, model: Any, arguments: dict[str, Any], end: int | None) -> Iterator[None]:
    """Surround a `generate()` whose prompt ends after `end` tokens. If the recompute fails, the cache is as it was."""
    state = cache.state
    if end is None or state.thread is not None:
        yield
        return
    if state.awaits_first_prompt or not state.num_compressed:  # nothing has been lost to a smaller budget
        state.last_full_prefill = end
    state.last_full_prefill = state.last_full_prefill or state.history.seen
    if not _should_recompute(state, model, arguments, end):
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


def _should_recompute(state: CacheState, model: Any, arguments: dict[str, Any], end: int) -> bool:
    is_prefilling = state.schedule.prompt_end is not None  # the prompt's first chunks are in already
    has_grown = end - state.last_full_prefill >= state.config.interval
    if is_prefilling or not has_grown or not needs_recompute(state.config, state.last_full_prefill, end):
        return False
    # The prompt's ids must be all that the cache was given. Embeddings and images are not at hand any more.
    in_any_chunks = arguments | {"prefill_chunk_size": 0}
    return plain_prompt(model, in_any_chunks) is not None and not (state.history.ids == UNKNOWN).any()
