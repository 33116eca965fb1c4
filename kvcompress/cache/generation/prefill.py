"""Prefilling a KV cache.

Under `memory`, a long prompt goes in chunks that are compressed as they come, so that its full cache never exists.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm
from transformers import PreTrainedModel

from kvcompress.cache.generation.prompts import setting
from kvcompress.cache.hf.compat import CHUNKS_ANY_PROMPT, cache_keyword
from kvcompress.cache.hf.host.rope import depends_on_length
from kvcompress.cache.hf.models import bodies, learns_a_prompt, restarts_its_recurrence, unwrap
from kvcompress.cache.hf.positions import placeholder_ids
from kvcompress.cache.state import HookedCache, OurCache
from kvcompress.compression.config import may_compress

AnyCache = TypeVar("AnyCache")


def generate_with(model: PreTrainedModel, cache: HookedCache, *args: Any, **kwargs: Any) -> Any:
    """Call `model.generate(...)` with this cache, and prefill a long prompt in chunks."""
    arguments = kwargs | {"input_ids": args[0]} if len(args) == 1 else kwargs  # with more `args`, no prompt is found
    with prefilling_in_chunks(model, cache, arguments):
        return model.generate(*args, **kwargs | cache_kwargs(model, cache))


@contextmanager
def prefilling_in_chunks(model: PreTrainedModel, cache: HookedCache, arguments: dict[str, Any]) -> Iterator[None]:
    """Prefill all but the last chunk of a long prompt, before a `generate()` with these arguments in the block."""
    ids = plain_prompt(model, arguments)
    size = 0 if ids is None else _chunk_size(cache, ids)
    if ids is None or not size:
        yield
        return
    with cache.state.prefilling(ids.shape[1]):
        last_chunk = (ids.shape[1] - cache.state.history.seen - 1) % size + 1
        _prefill_chunks(model, cache, ids[:, :-last_chunk], arguments.get("attention_mask"), size)
        yield


def prefill_requested_chunks(model: PreTrainedModel, cache: HookedCache, arguments: dict[str, Any]) -> dict[str, Any]:
    """Obey `prefill_chunk_size` where transformers would get it wrong, and return the arguments for the last chunk.

    A prompt that is more than ids and padding goes in one pass.
    """
    seen = cache.state.history.seen
    if CHUNKS_ANY_PROMPT or not (seen or cache.state.mrope_module):
        return arguments
    size = setting(model, arguments, "prefill_chunk_size")
    if not size:
        return arguments
    ids = plain_prompt(model, arguments | {"prefill_chunk_size": 0})
    if ids is not None and ids.shape[1] - seen > size:
        last_chunk = (ids.shape[1] - seen - 1) % size + 1
        _prefill_chunks(model, cache, ids[:, :-last_chunk], arguments.get("attention_mask"), size)
    return arguments | {"prefill_chunk_size": None}


def prefill_prompt(model: PreTrainedModel, cache: OurCache, ids: Tensor) -> OurCache:
    """Prefill those of `ids [B, T]` that the cache has not seen yet, in chunks if that suits its config."""
    size = _chunk_size(cache, ids)
    if not size:
        return prefill(model, cache, ids[:, cache.state.history.seen :])
    with cache.state.prefilling(ids.shape[1]):
        _prefill_chunks(model, cache, ids, None, size)
    return cache


def _chunk_size(cache: HookedCache, ids: Tensor) -> int:
    """Return the length of this prompt's chunks, or 0 if it goes in one pass."""
    state = cache.state
    length = ids.shape[1]
    if state.config.memory is None or not may_compress(state.config, length) or restarts_its_recurrence(state.model):
        return 0
    size = state.chunk_tokens(ids.device)
    return size if length - state.history.seen > size and not depends_on_length(state.model, length) else 0


def _prefill_chunks(model: PreTrainedModel, cache: HookedCache, ids: Tensor, mask: Tensor | None, size: int) -> None:
    """Prefill the uncached tokens of `ids`, with a progress bar if standard error is a terminal."""
    seen = cache.state.history.seen
    total = ids.shape[1] - seen
    if mask is not None and cache.state.history.attention_mask is None and mask.all():
        mask = None  # or each pass would wait for the device to check it
    with tqdm(desc="Prefilling the prompt", total=total, unit="token", leave=False, disable=None) as progress:
        for start in range(seen, ids.shape[1], size):
            end = min(start + size, ids.shape[1])
            options = {}
            if mask is not None:
                positions = (mask[:, :end].long().cumsum(1) - 1).clamp(min=0)
                options = {"attention_mask": mask[:, :end], "position_ids": positions[:, start:]}
            prefill(model, cache, ids[:, start:end], **options)
            progress.update(end - start)


def plain_prompt(model: PreTrainedModel, arguments: dict[str, Any]) -> Tensor | None:
    """Return the prompt's ids, if they and their padding are all that `generate()` would feed, and in one pass."""
    ids = arguments.get("input_ids", arguments.get("inputs"))
    if not isinstance(ids, Tensor) or ids.ndim != 2:
        return None
    tensors = {name for name, value in arguments.items() if isinstance(value, Tensor)}
    if tensors - {"input_ids", "inputs", "attention_mask"}:
        return None
    inner = unwrap(model)
    if any((ids == token).any() for token in placeholder_ids(inner)):  # an image need not come as a tensor
        return None
    needs_whole_prompt = "prefill_chunk_size", "output_attentions", "output_hidden_states", "token_healing"
    if any(setting(inner, arguments, name) for name in needs_whole_prompt) or learns_a_prompt(model):
        return None
    mask = arguments.get("attention_mask")
    if mask is not None:
        return ids if mask.shape == ids.shape else None
    # With no mask, generate() takes the padding token for padding, unless it ends texts too.
    padding = setting(inner, arguments, "pad_token_id")
    ends = torch.as_tensor(setting(inner, arguments, "eos_token_id") or []).flatten().tolist()
    return None if padding is not None and padding not in ends and (ids == padding).any() else ids


def cache_kwargs(model: PreTrainedModel, cache: Any) -> dict[str, Any]:
    """Return the keyword argument that gives `model` this cache, under any release of transformers."""
    return {cache_keyword(unwrap(model).forward): cache}


def prefill(model: PreTrainedModel, cache: AnyCache, ids: Tensor, **options: Any) -> AnyCache:
    """Prefill `ids` in one pass. Only the model's body runs, because logits for every token would be large."""
    with torch.no_grad():
        bodies(unwrap(model))[0](input_ids=ids, use_cache=True, **options, **cache_kwargs(model, cache))
    return cache
