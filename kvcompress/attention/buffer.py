"""What a back end is given besides the query and the layer."""

from typing import NamedTuple

from torch import Tensor


class Visible(NamedTuple):
    """How far back each new token sees in a sliding-window layer. Both tensors are int32 `[B, t]`."""

    oldest_position: Tensor  # the first token position that it sees in the compressed segment
    first_slot: Tensor  # the first slot that it sees in the uncompressed buffer


class UncompressedBuffer(NamedTuple):
    """The tokens since the last compression, as the model passed them to its attention."""

    keys: Tensor  # [B, H, T, Dk]
    values: Tensor  # [B, H, T, Dv]
    mask: Tensor | None = None  # [B, T], False at padding
    visible: Visible | None = None  # None for full attention
    stored: bool = True  # whether the keys and values are unaltered views of `LayerStore.keys` and `.values`
