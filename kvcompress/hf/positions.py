"""Models with 3D positions (Qwen2-VL and its kin), in which an image takes fewer positions than tokens.

They keep the difference, `rope_deltas`, on the model, where it describes whichever prompt came last. The cache knows
each row's next position, so it sets the model right before every use.
"""

from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.hf.models import bodies
from kvcompress.storage.history import History

_GRIDS = ("image_grid_thw", "video_grid_thw")


def keeper_of_deltas(model: PreTrainedModel) -> nn.Module | None:
    """The module that keeps `rope_deltas`, or None if positions have one axis."""
    return next((module for module in (*bodies(model), model) if hasattr(module, "rope_deltas")), None)


def placeholder_ids(model: PreTrainedModel) -> list[int]:
    """The ids that stand for a part of an image, a video or a sound."""
    ids = [getattr(model.config, f"{kind}_token_id", None) for kind in ("image", "video", "audio")]
    return [token for token in ids if isinstance(token, int)]


def set_deltas(keeper: Any, history: History, rows: int) -> None:
    """For a `generate()` with so many rows."""
    keeper.rope_deltas = None
    if history.seen:
        deltas = [[history.next_position(row) - history.tokens_in(row)] for row in range(history.rows)]
        keeper.rope_deltas = torch.tensor(deltas, device=history.ids.device).repeat_interleave(
            max(1, rows // history.rows), 0
        )


def with_positions(keeper: Any, history: History, ids: Tensor, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a plain pass, with position ids that follow the cache's."""
    if arguments.get("position_ids") is not None:
        return arguments
    if not history.seen:
        keeper.rope_deltas = None
        return arguments
    mask = arguments.get("attention_mask")
    mask = torch.ones_like(ids, dtype=torch.long) if mask is None else mask[:, history.seen :].long()
    positions = (mask.cumsum(1) - 1).clamp(min=0)
    if arguments.get("input_ids") is not None and any(arguments.get(name) is not None for name in _GRIDS):
        wanted = signature(keeper.get_rope_index).parameters
        given = {name: value for name, value in arguments.items() if name in wanted}
        positions, _ = keeper.get_rope_index(**given | {"attention_mask": mask})
    offset = 0 if history.position_offset is None else history.position_offset[:, None]
    return arguments | {"position_ids": positions + history.seen + offset}
