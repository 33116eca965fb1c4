"""The prompt of a `generate()`, checked against the cache. transformers would answer a wrong one without a word."""

from typing import Any

from torch import Tensor

from kvcompress.cache.state import CacheState
from kvcompress.storage.history import UNKNOWN


def prompt_of(arguments: dict[str, Any]) -> Any:
    candidates = [arguments.get(name) for name in ("inputs_embeds", "input_ids", "inputs")]
    return next((candidate for candidate in candidates if candidate is not None), None)


def checked_prompt_end(state: CacheState, arguments: dict[str, Any]) -> int | None:
    """How many tokens the cache will have seen after the prompt, which must extend what it holds."""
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
        raise ValueError("The prompt is empty. Pass at least one token in every row.")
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
    seqs = max(history.batch_size, len(prompt))
    if seqs % history.batch_size or seqs % len(prompt):
        raise ValueError(
            f"The cache holds {history.batch_size} rows, but the prompt has {len(prompt)}. Pass the same rows."
        )
    length = min(history.seen, prompt.shape[1])
    cached = history.ids
    if history.attention_mask is not None:
        cached = cached.where(history.attention_mask, UNKNOWN)
    cached = cached[:, :length].cpu().repeat_interleave(seqs // history.batch_size, 0)
    prompt = prompt[:, :length].cpu().repeat_interleave(seqs // len(prompt), 0)
    differences = ((cached != prompt) & (cached != UNKNOWN)).nonzero()
    if len(differences):
        seq, token = differences[differences[:, 1].argmin()].tolist()
        raise ValueError(
            f"The prompt does not extend what is cached: row {seq} differs at token {token}. Pass the cached tokens "
            f"followed by the new ones, or call {_remedy(state, token)}."
        )


def _remedy(state: CacheState, matching: int) -> str:
    """The call that leaves only the first `matching` tokens in the cache, or failing that, none."""
    surplus = state.history.seen - matching
    if surplus <= state.most_to_crop and matching > 0:
        return f"cache.crop(-{surplus})"
    return "cache.reset()"
