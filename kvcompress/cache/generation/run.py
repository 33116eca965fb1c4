"""One `generate()` with a `CompressedCache`. The hooks send it here, and so does `enable` once it has made a cache."""

from collections.abc import Callable
from typing import Any

from torch import nn

from kvcompress.cache.generation import workarounds
from kvcompress.cache.generation.prefill import prefill_requested_chunks
from kvcompress.cache.generation.prompts import checked_prompt_end, setting
from kvcompress.cache.hf import compat
from kvcompress.cache.state import HookedCache


def run_generate(cache: HookedCache, model: nn.Module, generate: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Check the prompt, tell the schedule after how many tokens it ends, and run transformers' `generate`."""
    state = cache.state
    state.check_usable()
    workarounds.check_chunking(model, arguments)
    workarounds.check_prompt_learning(state, model)
    prompt_end = checked_prompt_end(state, arguments)
    copies = max(setting(model, arguments, name) or 1 for name in ("num_beams", "num_return_sequences"))
    workarounds.announce_drafts(state, model, arguments)
    try:
        with state.prefilling(prompt_end, copies):
            arguments = prefill_requested_chunks(model, cache, arguments)
            with workarounds.mrope_positions(state, model, arguments, prompt_end) as arguments:
                return generate(**arguments | workarounds.overruled_defaults(model, arguments))
    finally:
        for layer in state.layers:  # assisted decoding leaves recording on, which would put off every compression
            compat.stop_recording(layer)
