"""One `generate()` with a `CompressedCache`."""

from collections.abc import Callable
from typing import Any

from torch import nn

from kvcompress.cache.generation import workarounds
from kvcompress.cache.generation.prefill import HasState
from kvcompress.cache.generation.prompts import checked_prompt_end
from kvcompress.cache.generation.recompute import recomputing_if_due
from kvcompress.cache.hf import compat
from kvcompress.cache.hf.settings import setting
from kvcompress.cache.state import CacheState


def run_generate(cache: HasState, model: nn.Module, generate: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Stands in for `model.generate`: checks the prompt, and tells the schedule where it ends."""
    state = cache.state
    state.check_usable()
    workarounds.check_chunking(model, arguments)
    workarounds.check_prompt_learning(state, model)
    prompt_end = checked_prompt_end(state, arguments)
    with recomputing_if_due(cache, model, arguments, prompt_end):
        return _generate(state, model, generate, arguments, prompt_end)


def _generate(
    state: CacheState, model: nn.Module, generate: Callable[..., Any], arguments: dict[str, Any], prompt_end: int | None
) -> Any:
    workarounds.announce_drafts(state, model, arguments)
    arguments = workarounds.with_mrope_positions(state, model, arguments, prompt_end)
    arguments = arguments | workarounds.overruled_defaults(model, arguments)

    copies = max(setting(model, arguments, name) or 1 for name in ("num_beams", "num_return_sequences"))
    try:
        with state.prefilling(prompt_end, copies):
            return generate(**arguments)
    finally:
        for layer in state.layers:  # assisted decoding leaves this on, which would put off every later compression
            compat.stop_recording(layer)
