"""The settings and the prompt of a `generate()`.

We check the prompt against the KV cache, because transformers would silently answer one that does not extend it.
"""

from typing import Any

from torch import Tensor, nn

from kvcompress.cache.rebuilding import crops_any_number
from kvcompress.cache.state import CacheState
from kvcompress.storage.history import UNKNOWN


def setting(model: nn.Module, arguments: dict[str, Any], name: str) -> Any:
    """Look a setting up as `generate()` does: in its arguments, then its generation config, then the model's."""
    if arguments.get(name) is not None:
        return arguments[name]
    for config in (arguments.get("generation_config"), model.generation_config):
        if getattr(config, name, None) is not None:
            return getattr(config, name)
    return None


def prompt_of(arguments: dict[str, Any]) -> Any:
    candidates = [arguments.get(name) for name in ("inputs_embeds", "input_ids", "inputs")]
    return next((candidate for candidate in candidates if candidate is not None), None)


def checked_prompt_end(state: CacheState, arguments: dict[str, Any]) -> int | None:
    """Return how many tokens the cache will have seen after the prompt, which must extend what it holds."""
    history = state.history
    prompt = prompt_of(arguments)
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
        raise ValueError("The prompt is empty. Pass at least one token in every sequence.")
    has_ids = prompt.ndim == 2
    new_tokens_alone = has_ids and mask is not None and mask.shape[1] == seen + length
    if seen == 0 or new_tokens_alone:
        return seen + length
    if has_ids:
        check_prefix(state, prompt)
    if length <= seen:
        raise ValueError(
            f"The prompt ({length} tokens) is already wholly cached ({seen} tokens). Pass the cached tokens and at "
            f"least one more, or call {_remedy(state, length - 1)}."
        )
    return length


def check_prefix(state: CacheState, prompt: Tensor) -> None:
    history = state.history
    batch_size = max(history.batch_size, len(prompt))
    if batch_size % history.batch_size or batch_size % len(prompt):
        raise ValueError(
            f"The cache holds {history.batch_size} sequences, but the prompt has {len(prompt)}. Pass the same ones."
        )
    length = min(history.seen, prompt.shape[1])
    cached = history.ids
    if history.attention_mask is not None:
        cached = cached.where(history.attention_mask, UNKNOWN)
    cached = cached[:, :length].cpu().repeat_interleave(batch_size // history.batch_size, 0)
    prompt = prompt[:, :length].cpu().repeat_interleave(batch_size // len(prompt), 0)
    differences = ((cached != prompt) & (cached != UNKNOWN)).nonzero()
    if len(differences):
        seq, token = differences[differences[:, 1].argmin()].tolist()
        raise ValueError(
            f"The prompt does not extend what is cached: sequence {seq} differs at token {token}. "
            f"Pass the cached tokens followed by the new ones, or call {_remedy(state, token)}."
        )


def _remedy(state: CacheState, matching: int) -> str:
    """Name the call that leaves only the first `matching` tokens in the cache, or failing that, none."""
    surplus = state.history.seen - matching
    if matching > 0 and (surplus <= state.most_to_crop or crops_any_number(state)):
        return f"cache.crop(-{surplus})"
    return "cache.reset()"
