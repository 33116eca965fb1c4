"""What a back end is given besides the query and the layer."""

from typing import NamedTuple

from torch import Tensor


class Visible(NamedTuple):
    """How far back each new token sees, in a layer whose pairs expire. Both are int32 `[B, t]`."""

    oldest_position: Tensor  # in the pages
    first_slot: Tensor  # in the tail


class UncompressedBuffer(NamedTuple):
    """The tokens since the last compression, as the model passed them to its attention."""

    keys: Tensor  # [B, H, T, Dk]
    values: Tensor  # [B, H, T, Dv]
    mask: Tensor | None = None  # [B, T], False at padding
    visible: Visible | None = None  # None for full attention
    stored: bool = True  # whether the keys and values are the first T of the layer's own buffers, unaltered
