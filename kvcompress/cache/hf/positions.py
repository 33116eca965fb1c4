"""Models with 3D positions (Qwen2-VL and its kin), in which an image takes fewer positions than tokens.

They keep the difference, `rope_deltas`, on the model, where it describes whichever prompt came last. The cache knows
each sequence's next position, so it sets the model right before every use. Since positions pass through the model, only
one `generate()` may start on it at a time.
"""

from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.models import bodies
from kvcompress.storage.history import History

_ABOUT_THE_CACHED_TEXT = ("cache", "past_key_values", "input_ids", "inputs")
_TOKEN_TYPES = ("mm_token_type_ids", "moe_mm_token_type_ids")


def mrope_module(model: PreTrainedModel) -> nn.Module | None:
    """Return the module that keeps `rope_deltas`, or None if positions have one axis."""
    return next((module for module in (*bodies(model), model) if hasattr(module, "rope_deltas")), None)


def placeholder_ids(model: PreTrainedModel) -> list[int]:
    """Return the token ids that stand for a part of an image, a video or a sound."""
    ids = [getattr(model.config, f"{kind}_token_id", None) for kind in ("image", "video", "audio")]
    return [token for token in ids if isinstance(token, int)]


def set_deltas(module: Any, history: History, batch_size: int) -> None:
    """Give the model the cache's `rope_deltas`, for a `generate()` with `batch_size` sequences."""
    module.rope_deltas = None
    if history.seen:
        deltas = [[history.next_position(seq) - history.tokens_in(seq)] for seq in range(history.batch_size)]
        repeats = max(1, batch_size // history.batch_size)
        module.rope_deltas = torch.tensor(deltas, device=history.ids.device).repeat_interleave(repeats, 0)


def with_positions(
    model: PreTrainedModel, module: Any, history: History, ids: Tensor, arguments: dict[str, Any]
) -> dict[str, Any]:
    """Add position ids that follow the cache's to the arguments of a plain pass."""
    if arguments.get("position_ids") is not None:
        return arguments
    if not history.seen:
        module.rope_deltas = None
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
