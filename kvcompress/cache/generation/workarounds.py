"""Workarounds that `generate()` needs for particular models, adapters, checkpoints and releases of transformers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import nn

from kvcompress.cache.generation.prompts import check_prefix, prompt_of, setting
from kvcompress.cache.hf import compat
from kvcompress.cache.hf.models import learns_a_prompt, refusal, refuse_prefix_tuning
from kvcompress.cache.hf.positions import deltas_of, own_deltas, with_image_positions
from kvcompress.cache.state import CacheState, HookedCache
from kvcompress.storage.history import UNKNOWN


def check_chunking(model: nn.Module, arguments: dict[str, Any]) -> None:
    if setting(model, arguments, "prefill_chunk_size") and not compat.CHUNKS_AT_TRUE_POSITIONS:
        raise ValueError(
            "This release of transformers gives chunks the wrong positions. Upgrade it, or drop prefill_chunk_size "
            "and feed the chunks with plain model(...) calls."
        )


def check_prompt_learning(state: CacheState, model: nn.Module) -> None:
    """Allow prompt tuning for one `generate()` on an empty cache, and refuse prefix tuning."""
    # While such a PEFT model generates, it puts its own method on the model inside it.
    tuned = getattr(model.prepare_inputs_for_generation, "__self__", None)
    if not learns_a_prompt(tuned):
        return
    refuse_prefix_tuning(tuned)
    if state.history.seen:
        raise ValueError(
            "Under prompt tuning, PEFT would feed only the last token of a prompt that extends the cache. "
            "Call cache.reset(), and pass the whole text."
        )


def overruled_defaults(model: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint may ask for no cache, or for another kind. Passing ours overrules that."""
    overruled: dict[str, Any] = {}
    if model.generation_config.use_cache is False and arguments.get("use_cache") is None:
        overruled["use_cache"] = True
    if model.generation_config.cache_implementation and arguments.get("cache_implementation") is None:
        overruled["cache_implementation"] = None
    return overruled


def announce_drafts(state: CacheState, model: nn.Module, arguments: dict[str, Any]) -> None:
    """In 5.2, assisted decoding does not tell the cache that it will roll back."""
    drafts = setting(model, arguments, "assistant_model") or setting(model, arguments, "prompt_lookup_num_tokens")
    if drafts and not compat.ANNOUNCES_DRAFTS:
        state.expects_rollback = True


@contextmanager
def mrope_positions(
    state: CacheState, model: nn.Module, arguments: dict[str, Any], prompt_end: int | None
) -> Iterator[dict[str, Any]]:
    """Qwen2-VL and its kin remember the positions of whichever prompt came last. Give them the cache's in the block.

    It yields the arguments for the `generate()`.
    """
    if state.mrope_module is None:
        yield arguments
        return
    prompt = prompt_of(arguments)
    with own_deltas(state.mrope_module, deltas_of(state.history, 1 if prompt is None else len(prompt))):
        if prompt_end is not None and prompt.ndim == 2:
            new_ids = prompt[:, state.history.seen - prompt_end :]
            arguments = with_image_positions(model, state.mrope_module, state.history, new_ids, arguments)
        yield arguments


def prepare_inputs(
    cache: HookedCache, model: nn.Module, original: Callable[..., Any], arguments: dict[str, Any]
) -> dict[str, Any]:
    """Run `model.prepare_inputs_for_generation`, and mend two of its faults."""
    state = cache.state
    seen = state.history.seen
    inside_prompt = 0 < seen < (state.schedule.prompt_end or 0)
    if inside_prompt and state.expects_rollback and arguments.get("next_sequence_length", 0) is None:
        # The first round of assisted decoding forgets to leave out the cached tokens.
        mask = arguments.get("attention_mask")
        whole_text = arguments["input_ids"] if mask is None else mask
        arguments["next_sequence_length"] = whole_text.shape[1] - seen
    inputs = original(**arguments)
    if not any(value is cache for value in inputs.values()):
        if arguments.get("next_sequence_length"):  # 5.17 would feed the new tokens alone, with no cache
            inputs = original(**arguments | {"next_sequence_length": None})
        _start_over(state, model, inputs)
        inputs[compat.cache_keyword(model.forward)] = cache
    return inputs


def _start_over(state: CacheState, model: nn.Module, inputs: dict[str, Any]) -> None:
    """Phi-3 drops its cache at the length where its RoPE frequencies change, and prefills the whole text again."""
    limit = getattr(model.config, "original_max_position_embeddings", None)
    if limit is None:
        raise refusal(state.model, "its generate() puts a cache of its own in the place of ours")
    history = state.history
    if not history.seen:
        return
    ids: Any = inputs.get("input_ids")
    mask = inputs.get("attention_mask")
    is_whole_text = ids is not None and ids.shape[1] > history.seen and (mask is None or mask.shape == ids.shape)
    if not is_whole_text or (history.ids == UNKNOWN).any():
        raise ValueError(
            f"{type(model).__name__} discards the cache when a text grows past {limit} tokens, because its RoPE "
            "frequencies change there, and the whole text is not at hand to be prefilled again. "
            "Stay within that length, or start a new cache with a longer prompt."
        )
    check_prefix(state, ids)
    expects_rollback = state.expects_rollback
    prompt_end = state.schedule.prompt_end
    state.reset()
    state.expects_rollback = expects_rollback
    state.schedule = replace(state.schedule, prompt_end=prompt_end)
