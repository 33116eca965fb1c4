"""Feeding a prompt to a cache, in chunks if it is long."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm
from transformers import PreTrainedModel

from kvcompress.cache.hf.compat import cache_keyword
from kvcompress.cache.hf.host.rope import depends_on_length
from kvcompress.cache.hf.models import bodies, restarts_its_recurrence, unwrap
from kvcompress.cache.hf.positions import placeholder_ids
from kvcompress.cache.hf.settings import setting
from kvcompress.cache.state import CacheState
from kvcompress.compression.schedule import CHUNK


class HasState(Protocol):
    """A `CompressedCache`, whose own hooks use this module."""

    state: CacheState


OurCache = TypeVar("OurCache", bound=HasState)
AnyCache = TypeVar("AnyCache")


def generate_with(model: PreTrainedModel, cache: HasState, *args: Any, **kwargs: Any) -> Any:
    """`model.generate(...)` with this cache."""
    with prefilling_in_chunks(model, cache, args, kwargs):
        return model.generate(*args, **kwargs | cache_kwargs(model, cache))


@contextmanager
def prefilling_in_chunks(
    model: PreTrainedModel, cache: HasState, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Iterator[None]:
    """Around a `generate()` with these arguments: reads all but the last chunk of a long prompt beforehand."""
    ids = plain_prompt(model, args, kwargs)
    if ids is None or not _reads_in_chunks(cache, ids.shape[1]):
        yield
        return
    with cache.state.prefilling(ids.shape[1]):
        last_chunk = (ids.shape[1] - cache.state.history.seen - 1) % CHUNK + 1
        _read_chunks(model, cache, ids[:, :-last_chunk], kwargs.get("attention_mask"))
        yield


def prefill_prompt(model: PreTrainedModel, cache: OurCache, ids: Tensor) -> OurCache:
    """Feed those of `ids [B, T]` that the cache has not seen yet, in chunks if that suits its config."""
    if not _reads_in_chunks(cache, ids.shape[1]):
        return prefill(model, cache, ids[:, cache.state.history.seen :])
    with cache.state.prefilling(ids.shape[1]):
        _read_chunks(model, cache, ids, None)
    return cache


def _reads_in_chunks(cache: HasState, length: int) -> bool:
    if restarts_its_recurrence(cache.state.model):
        return False
    is_long = length - cache.state.history.seen > CHUNK
    return cache.state.config.memory is not None and is_long and not depends_on_length(cache.state.model, length)


def _read_chunks(model: PreTrainedModel, cache: HasState, ids: Tensor, mask: Tensor | None) -> None:
    """Shows its progress if standard error is a terminal."""
    seen = cache.state.history.seen
    with tqdm(
        desc="Reading the prompt", total=ids.shape[1] - seen, unit="token", leave=False, disable=None
    ) as progress:
        for start in range(seen, ids.shape[1], CHUNK):
            end = min(start + CHUNK, ids.shape[1])
            options = {}
            if mask is not None:
                positions = (mask[:, :end].long().cumsum(1) - 1).clamp(min=0)
                options = {"attention_mask": mask[:, :end], "position_ids": positions[:, start:]}
            prefill(model, cache, ids[:, start:end], **options)
            progress.update(end - start)


def plain_prompt(model: PreTrainedModel, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    """The prompt's ids, if they and their padding are all that `generate()` would feed, and in one pass."""
    ids = args[0] if args else kwargs.get("input_ids", kwargs.get("inputs"))
    if not isinstance(ids, Tensor) or ids.ndim != 2 or len(args) > 1:
        return None
    tensors = {name for name, value in kwargs.items() if isinstance(value, Tensor)}
    if tensors - {"input_ids", "inputs", "attention_mask"}:
        return None
    inner = unwrap(model)
    if any((ids == token).any() for token in placeholder_ids(inner)):  # an image need not come as a tensor
        return None
    needs_whole_prompt = "prefill_chunk_size", "output_attentions", "output_hidden_states", "token_healing"
    if any(setting(inner, kwargs, name) for name in needs_whole_prompt):
        return None
    if getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False):
        return None
    mask = kwargs.get("attention_mask")
    if mask is not None:
        return ids if mask.shape == ids.shape else None
    # With no mask, generate() takes the padding token for padding, unless it ends texts too.
    padding = setting(inner, kwargs, "pad_token_id")
    ends = torch.as_tensor(setting(inner, kwargs, "eos_token_id") or []).flatten().tolist()
    return None if padding is not None and padding not in ends and (ids == padding).any() else ids


def cache_kwargs(model: PreTrainedModel, cache: Any) -> dict[str, Any]:
    """The keyword argument that gives `model` this cache, under any release of transformers."""
    return {cache_keyword(unwrap(model).forward): cache}


def prefill(model: PreTrainedModel, cache: AnyCache, ids: Tensor, **options: Any) -> AnyCache:
    """Feed `ids` into a cache, without the memory that logits for all of them would take."""
    with torch.no_grad():
        bodies(unwrap(model))[0](input_ids=ids, use_cache=True, **options, **cache_kwargs(model, cache))
    return cache
