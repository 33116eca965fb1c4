"""Checks around `model.generate`, for the traps in which transformers would answer wrongly without a word."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from kvcompress.cache.state import CacheState
from kvcompress.hf import compat
from kvcompress.hf.models import refusal, refuse_prefix_tuning
from kvcompress.hf.positions import set_deltas, with_image_positions
from kvcompress.hf.wrappers import Routed
from kvcompress.storage.history import UNKNOWN


def generate(
    cache: Routed[CacheState], model: nn.Module, original: Callable[..., Any], arguments: dict[str, Any]
) -> Any:
    """Stands in for `model.generate`: checks the prompt, and tells the schedule where it ends."""
    state = cache.state
    state.check_usable()
    if setting(model, arguments, "prefill_chunk_size") and not compat.chunks_at_true_positions():
        raise ValueError(
            "This release of transformers gives chunks the wrong positions. Upgrade it, or drop prefill_chunk_size "
            "and feed the chunks with plain model(...) calls."
        )
    _check_prompt_learning(state, model)
    prompt_end = _prompt_end(state, arguments)
    copies = max(setting(model, arguments, name) or 1 for name in ("num_beams", "num_return_sequences"))
    drafts = setting(model, arguments, "assistant_model") or setting(model, arguments, "prompt_lookup_num_tokens")
    if drafts and not compat.announces_drafts():
        state.expects_rollback = True
    if state.keeper_of_deltas is not None:
        prompt = _prompt(arguments)
        set_deltas(state.keeper_of_deltas, state.history, 1 if prompt is None else len(prompt))
        if prompt_end is not None and prompt.ndim == 2:
            new_ids = prompt[:, state.history.seen - prompt_end :]
            arguments = with_image_positions(model, state.keeper_of_deltas, state.history, new_ids, arguments)
    arguments = arguments | _overruled_defaults(model, arguments)
    try:
        with state.reading_prompt(prompt_end, copies):
            return original(**arguments)
    finally:
        for layer in state.layers:  # assisted decoding leaves this on, which would put off every later compression
            compat.stop_recording(layer)


def _check_prompt_learning(state: CacheState, model: nn.Module) -> None:
    """While a PEFT model that learns a prompt generates, the model inside it uses PEFT's way of preparing inputs."""
    tuned = getattr(model.prepare_inputs_for_generation, "__self__", None)
    if not getattr(getattr(tuned, "active_peft_config", None), "is_prompt_learning", False):
        return
    refuse_prefix_tuning(tuned)
    if state.history.seen:
        raise ValueError(
            "Under prompt tuning, PEFT would feed only the last token of a prompt that extends the cache. "
            "Call cache.reset(), and pass the whole text."
        )


def _overruled_defaults(model: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint may ask for no cache, or for another kind. Passing ours overrules that."""
    overruled: dict[str, Any] = {}
    if model.generation_config.use_cache is False and arguments.get("use_cache") is None:
        overruled["use_cache"] = True
    if model.generation_config.cache_implementation and arguments.get("cache_implementation") is None:
        overruled["cache_implementation"] = None
    return overruled


def setting(model: nn.Module, arguments: dict[str, Any], name: str) -> Any:
    """A setting of `generate()`: from its arguments, else from its generation config, else from the model's."""
    if arguments.get(name) is not None:
        return arguments[name]
    for config in (arguments.get("generation_config"), model.generation_config):
        if getattr(config, name, None) is not None:
            return getattr(config, name)
    return None


def _prompt(arguments: dict[str, Any]) -> Any:
    candidates = [arguments.get(name) for name in ("inputs_embeds", "input_ids", "inputs")]
    return next((candidate for candidate in candidates if candidate is not None), None)


def _prompt_end(state: CacheState, arguments: dict[str, Any]) -> int | None:
    """How many tokens the cache will have seen after the prompt, which must extend what it holds."""
    history = state.history
    prompt = _prompt(arguments)
    if prompt is None:
        if history.seen:
            raise ValueError("The prompt is missing. Pass the cached tokens and at least one more.")
        return None
    if not isinstance(prompt, Tensor) or prompt.ndim < 2:
        raise ValueError('The prompt must be a tensor [batch, tokens], from tokenizer(text, return_tensors="pt").')
    seen = history.seen
    length = prompt.shape[1]
    mask = arguments.get("attention_mask")
    if length == 0 or (mask is not None and not mask.any(-1).all()):
        raise ValueError("The prompt is empty. Pass at least one token in every row.")
    has_ids = prompt.ndim == 2
    new_tokens_alone = has_ids and mask is not None and mask.shape[1] == seen + length
    if seen == 0 or new_tokens_alone:
        return seen + length
    if has_ids:
        _check_prefix(state, prompt)
    if length <= seen:
        raise ValueError(
            f"The prompt ({length} tokens) is already wholly cached ({seen} tokens). Pass the cached tokens and at "
            f"least one more, or call {_remedy(state, length - 1)}."
        )
    return length


def _check_prefix(state: CacheState, prompt: Tensor) -> None:
    history = state.history
    rows = max(history.rows, len(prompt))
    if rows % history.rows or rows % len(prompt):
        raise ValueError(f"The cache holds {history.rows} rows, but the prompt has {len(prompt)}. Pass the same rows.")
    length = min(history.seen, prompt.shape[1])
    cached = history.ids
    if history.attention_mask is not None:
        cached = cached.where(history.attention_mask, UNKNOWN)
    cached = cached[:, :length].cpu().repeat_interleave(rows // history.rows, 0)
    prompt = prompt[:, :length].cpu().repeat_interleave(rows // len(prompt), 0)
    differences = ((cached != prompt) & (cached != UNKNOWN)).nonzero()
    if len(differences):
        row, token = differences[differences[:, 1].argmin()].tolist()
        raise ValueError(
            f"The prompt does not extend what is cached: row {row} differs at token {token}. Pass the cached tokens "
            f"followed by the new ones, or call {_remedy(state, token)}."
        )


def _remedy(state: CacheState, matching: int) -> str:
    """The call that leaves only the first `matching` tokens in the cache, or failing that, none."""
    surplus = state.history.seen - matching
    if surplus <= state.most_to_crop and matching > 0:
        return f"cache.crop(-{surplus})"
    return "cache.reset()"


def prepare_inputs(
    cache: Routed[CacheState], model: nn.Module, original: Callable[..., Any], arguments: dict[str, Any]
) -> dict[str, Any]:
    """Stands in for `model.prepare_inputs_for_generation`, and mends two of its faults."""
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
        _start_over(state, model, inputs)
        inputs[compat.cache_keyword(model.forward)] = cache
    return inputs


def _start_over(state: CacheState, model: nn.Module, inputs: dict[str, Any]) -> None:
    """Phi-3 drops its cache where its rotary embedding changes frequencies, and reads the whole text again."""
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
            f"{type(model).__name__} discards the cache when a text grows past {limit} tokens, because its rotary "
            "embedding changes there, and the whole text is not at hand to be read again. "
            "Stay within that length, or start a new cache with a longer prompt."
        )
    _check_prefix(state, ids)
    expects_rollback = state.expects_rollback
    prompt_end = state.schedule.prompt_end
    state.reset()
    state.expects_rollback = expects_rollback
    state.schedule = replace(state.schedule, prompt_end=prompt_end)
