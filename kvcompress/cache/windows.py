"""What a forward pass does for a sliding layer, whose KV entries expire."""

import torch
from torch import Tensor

from kvcompress.attention import Visible
from kvcompress.storage.layer import LayerStore

_SLACK = 256  # expired tokens that stay, so that they can be cropped to; they go once there are twice as many


def visible_entries(layer: LayerStore, count: int, mask: Tensor | None) -> Visible:
    """Work out how far back the layer's last `count` tokens see. Padding takes no room in a window."""
    assert layer.window is not None
    device = layer.keys.device
    if mask is None:
        positions = torch.arange(layer.seen - count, layer.seen, device=device, dtype=torch.int32)
        oldest = layer.window.oldest(positions).expand(layer.batch_size, -1).contiguous()
        return Visible(oldest, (oldest - layer.num_compressed).clamp(min=0))
    in_buffer = (mask.to(device).cumsum(1) - 1)[:, layer.num_compressed :].contiguous()
    oldest = layer.window.oldest(in_buffer[:, -count:].clamp(min=0))
    return Visible(oldest.int(), torch.searchsorted(in_buffer, oldest, out_int32=True))


def forget_expired(layer: LayerStore, mask: Tensor | None, recent: int) -> None:
    """Keep the uncompressed buffer from growing far past the layer's window."""
    assert layer.window is not None
    needed = layer.window.size - 1 + recent
    kept = needed + _SLACK
    if layer.num_buffered <= kept + _SLACK:
        return
    if mask is not None:
        has_enough = (mask[:, -kept:].sum(1) >= needed) | ~mask[:, :-kept].any(1)
        if not has_enough.all():
            return
    layer.keep_last(kept)
