"""Checks around `model.generate`, for the traps in which transformers would answer wrongly without a word."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from kvcompress.hf import compat
from kvcompress.storage.history import UNKNOWN, History

if TYPE_CHECKING:
    from kvcompress.cache.cache import CompressedCache


def generate(
    cache: "CompressedCache", model: nn.Module, original: Callable[..., Any], arguments: dict[str, Any]
) -> Any:
    def setting(name: str) -> Any:
        configs = arguments.get("generation_config"), model.generation_config
        values = arguments.get(name), *(getattr(config, name, None) for config in configs)
        return next((value for value in values if value is not None), None)

    cache._check_usable()
    if setting("prefill_chunk_size") and not compat.chunks_at_true_positions():
        raise ValueError(
            "This release of transformers gives chunks the wrong positions. Upgrade it, or drop prefill_chunk_size "
            "and feed the chunks with plain model(...) calls."
        )
    prompt_end = _prompt_end(cache._history, arguments)
    cache._schedule = replace(cache._schedule, prompt_end=prompt_end, first_prompt=cache._history.seen == 0)
    if not compat.announces_drafts() and (setting("assistant_model") or setting("prompt_lookup_num_tokens")):
        for layer in cache._compressed().values():
            layer.activate_past_recording()
    try:
        return original(**arguments)
    finally:
        cache._schedule = replace(cache._schedule, prompt_end=None, first_prompt=False)
        for layer in cache.layers:  # assisted decoding leaves this on, which would put off every later compression
            if getattr(layer, "record_past", False):
                if not isinstance(layer, compat.Layer):
                    layer.crop(0)
                layer.record_past = False


def _prompt_end(history: History, arguments: dict[str, Any]) -> int | None:
    """How many tokens the cache will have seen after the prompt, which must extend what it holds."""
    given = {name: arguments.get(name) for name in ("inputs_embeds", "input_ids", "inputs")}
    prompt = next((value for value in given.values() if value is not None), None)
    if prompt is None:
        if history.seen:
            raise ValueError("The prompt is missing. Pass the cached tokens and at least one more.")
        return None
    if not isinstance(prompt, Tensor) or prompt.ndim < 2:
        raise ValueError('The prompt must be a tensor [batch, tokens], from tokenizer(text, return_tensors="pt").')
    seen, length, mask = history.seen, prompt.shape[1], arguments.get("attention_mask")
    if length == 0 or (mask is not None and not mask.any(-1).all()):
        raise ValueError("The prompt is empty. Pass at least one token in every row.")
    if seen == 0 or (prompt.ndim == 2 and mask is not None and mask.shape[1] == seen + length):  # new tokens alone
        return seen + length
    if prompt.ndim == 2:
        _check_prefix(history, prompt)
    if length <= seen:
        raise ValueError(
            f"The prompt ({length} tokens) is already wholly cached ({seen} tokens). Pass the cached tokens and at "
            "least one more, or call cache.reset()."
        )
    return length


def _check_prefix(history: History, prompt: Tensor) -> None:
    rows, length = max(history.rows, len(prompt)), min(history.seen, prompt.shape[1])
    if rows % history.rows or rows % len(prompt):
        raise ValueError(f"The cache holds {history.rows} rows, but the prompt has {len(prompt)}. Pass the same rows.")
    cached = history.ids if history.real is None else history.ids.where(history.real, UNKNOWN)
    cached, prompt = (ids[:, :length].cpu().repeat_interleave(rows // len(ids), 0) for ids in (cached, prompt))
    if len(differences := ((cached != prompt) & (cached != UNKNOWN)).nonzero()):
        row, token = differences[0].tolist()
        raise ValueError(
            f"The prompt does not extend what is cached: row {row} differs at token {token}. Pass the cached tokens "
            "followed by the new ones, or call cache.reset()."
        )


def prepare_inputs(
    cache: "CompressedCache", model: nn.Module, original: Callable[..., Any], arguments: dict[str, Any]
) -> dict[str, Any]:
    seen, drafting = cache._history.seen, any(layer.record_past for layer in cache._compressed().values())
    if drafting and 0 < seen < (cache._schedule.prompt_end or 0) and arguments.get("next_sequence_length", 0) is None:
        # The first round of assisted decoding forgets to leave out the cached tokens.
        mask = arguments.get("attention_mask")
        arguments["next_sequence_length"] = (arguments["input_ids"] if mask is None else mask).shape[1] - seen
    inputs = original(**arguments)
    if not any(value is cache for value in inputs.values()):
        limit = getattr(model.config, "original_max_position_embeddings", None)
        if limit is None or seen:
            raise ValueError(
                f"{type(model).__name__} discards the cache when a text grows past {limit} tokens, because its rotary "
                "embedding changes there. Stay within that length, or start a new cache with a longer prompt."
            )
        inputs[compat.cache_keyword(model.forward)] = cache  # Phi-3 drops even an empty one, which is sound to keep
    return inputs
