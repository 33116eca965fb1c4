"""What a forward pass does for a sliding layer, whose KV entries expire."""

from torch import Tensor

from kvcompress.storage.layer import LayerStore

_SLACK = 256  # expired tokens that stay, so that they can be cropped to; they go once there are twice as many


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
