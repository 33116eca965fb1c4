"""Models with 3D positions (Qwen2-VL and its kin), in which an image takes fewer positions than tokens.

They keep the difference, `rope_deltas`, on the model, where it describes whichever prompt came last, in any thread.
The cache knows each sequence's next position, so a call with our cache gets a `rope_deltas` of its own from that.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.models import bodies, mrope_axes, rope_modules
from kvcompress.cache.hf.patches import Lease, Property, override
from kvcompress.storage.history import History, position_offset

_ABOUT_THE_CACHED_TEXT = ("cache", "past_key_values", "input_ids", "inputs")
_TOKEN_TYPES = ("mm_token_type_ids", "moe_mm_token_type_ids")
_THREAD = threading.local()  # its `holders` keep each module's `rope_deltas` during this thread's call, by its id


def mrope_module(model: PreTrainedModel) -> nn.Module | None:
    """Return the module that keeps `rope_deltas`, or None if positions have one axis."""
    return next((module for module in (*bodies(model), model) if "rope_deltas" in vars(module)), None)


def placeholder_ids(model: PreTrainedModel) -> list[int]:
    """Return the token ids that stand for a part of an image, a video or a sound."""
    ids = [getattr(model.config, f"{kind}_token_id", None) for kind in ("image", "video", "audio")]
    return [token for token in ids if isinstance(token, int)]


def install_own_deltas(module: nn.Module) -> Lease:
    """Let `own_deltas` work on this module. Outside such a block, the attribute is the module's as before."""
    return override(type(module), "rope_deltas", Property(_get_deltas, _set_deltas))


def _holder(module: nn.Module) -> dict[str, Any]:
    return getattr(_THREAD, "holders", {}).get(id(module), module.__dict__)


def _get_deltas(module: nn.Module) -> Tensor | None:
    return _holder(module).get("rope_deltas")


def _set_deltas(module: nn.Module, deltas: Tensor | None) -> None:
    _holder(module)["rope_deltas"] = deltas


@contextmanager
def own_deltas(module: nn.Module, deltas: Tensor | None = None) -> Iterator[None]:
    """In the block, this thread has a `module.rope_deltas` that no other thread reads or writes."""
    outer = getattr(_THREAD, "holders", {})
    try:
        _THREAD.holders = outer | {id(module): {"rope_deltas": deltas}}
        yield
    finally:
        _THREAD.holders = outer


def deltas_of(history: History, batch_size: int) -> Tensor | None:
    """Return the cache's `rope_deltas`, for a `generate()` with `batch_size` sequences."""
    if not history.seen:
        return None
    deltas = [[history.next_position(seq) - history.tokens_in(seq)] for seq in range(history.batch_size)]
    repeats = max(1, batch_size // history.batch_size)
    return torch.tensor(deltas, device=history.ids.device).repeat_interleave(repeats, 0)


def with_recorded_positions(model: PreTrainedModel, before: History, after: History, position_ids: Tensor) -> History:
    """Note the `position_ids [axes, B, t]` that a pass gave the decoder. `before` and `after` are its histories."""
    after = replace(after, position_offset=position_offset(position_ids, after.batch_size, after.seen))
    if position_ids.ndim == 2 or position_ids.shape[2] == 1 or (position_ids[-3:] == position_ids[-1]).all():
        return after  # text has the same position on every axis
    axes = max(map(mrope_axes, rope_modules(model).values()), default=0)
    if not axes:
        return after
    table = position_ids[-axes:].permute(1, 2, 0).expand(after.batch_size, -1, -1).to(after.ids.device)
    if before.seen:
        table = torch.cat([before.position_ids(axes).to(table.device), table], 1)
    return replace(after, image_positions=table.to(torch.int32, copy=True, memory_format=torch.contiguous_format))


def reason_not_to_crop(model: PreTrainedModel, history: History, count: int) -> str | None:
    """Say why the position that follows a crop of `count` tokens is not known, if it is not."""
    is_image = torch.isin(history.ids[:, -count - 1 :], torch.tensor(placeholder_ids(model), device=history.ids.device))
    if is_image[:, :2].all(1).any():
        return "that would leave part of an image, whose tokens share their positions"
    if history.image_positions is None and history.position_offset is not None and is_image[:, 1:].any():
        return "they hold part of an image, and the cache was saved without its positions"
    return None


def with_positions(
    model: PreTrainedModel, module: Any, history: History, ids: Tensor, arguments: dict[str, Any]
) -> dict[str, Any]:
    """Add position ids that follow the cache's to the arguments of a plain pass."""
    if arguments.get("position_ids") is not None or not history.seen:
        return arguments
    return arguments | {"position_ids": _following(model, module, history, ids.long(), arguments)}


def with_image_positions(
    model: PreTrainedModel, module: Any, history: History, ids: Tensor, arguments: dict[str, Any]
) -> dict[str, Any]:
    """Add position ids to the arguments of a `generate()`, if the `ids` that it adds to the cache hold an image.

    Left to themselves, some models would number it like text, and others would look for the earlier images too.
    """
    if arguments.get("position_ids") is not None or not history.seen or not _holds_placeholders(model, ids):
        return arguments
    positions = _following(model, module, history, ids, arguments)
    return arguments | {"position_ids": nn.functional.pad(positions, (history.seen, 0))}


def _following(model: Any, module: Any, history: History, ids: Tensor, arguments: dict[str, Any]) -> Tensor:
    """Return the position ids that `ids` would have as a prompt of their own, shifted to follow the cached tokens."""
    mask = arguments.get("attention_mask")
    mask = torch.ones_like(ids) if mask is None else mask[:, history.seen :].long()
    positions = (mask.cumsum(1) - 1).clamp(min=0)
    if _holds_placeholders(model, ids):
        alone = {name: value for name, value in arguments.items() if name not in _ABOUT_THE_CACHED_TEXT}
        alone["attention_mask"] = mask
        for name in _TOKEN_TYPES:
            if alone.get(name) is not None:
                alone[name] = alone[name][:, -ids.shape[1] :]
        if model.can_generate():
            positions = model._prepare_position_ids_for_generation(ids, alone)
        elif hasattr(module, "get_rope_index"):
            wanted = signature(module.get_rope_index).parameters
            positions, _ = module.get_rope_index(ids, **{name: alone[name] for name in wanted if name in alone})
    if history.position_offset is None:
        return positions + history.seen
    offset = history.position_offset.repeat_interleave(max(1, len(ids) // history.batch_size))
    return positions + history.seen + offset[:, None].to(positions.device)


def _holds_placeholders(model: PreTrainedModel, ids: Tensor) -> bool:
    """A single token is taken for text, so that a decode step need not wait for the device."""
    return ids.shape[1] > 1 and any((ids == token).any() for token in placeholder_ids(model))
