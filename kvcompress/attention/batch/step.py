"""Which requests an engine's step serves, and where their tokens are."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Step:
    """R requests, whose new tokens lie end to end. All layers share one `Step`.

    A request's first `num_compressed` tokens are in its compressed segment. The rest are uncompressed, and end with its
    new tokens. The uncompressed token at position p is in the block `block_table[request, p // N]`, at `p % N`. These
    tokens may begin in the middle of a block. Whatever lies before or after them, in the block table or in the blocks,
    is stale and may be NaN.

    A CUDA graph replays a launch with new contents in these tensors, so a kernel must size its work by them. The last
    requests may be padding, with no new tokens and the length 0; so may the tokens from `starts[R]` on.
    """

    starts: Tensor  # [R + 1] int32: where each request's new tokens begin, and where the last one's end
    lengths: Tensor  # [R] int32: tokens so far, the new ones included
    num_compressed: Tensor  # [R] int32
    segment_slots: Tensor  # [R] int32: each request's slot in the segment table
    block_table: Tensor  # [R, most blocks] int32; only its last dimension is sure to be contiguous
    slots: Tensor  # [T] int64: `block_size * N + p % N` of each new token, or -1 for padding

    def check_layout(self, device: torch.device) -> None:
        """Kernels take addresses, so they would silently misread a tensor of another dtype, stride or size."""
        requests = self.lengths.shape[0]
        for name, dtype, least in (
            ("starts", torch.int32, requests + 1),
            ("lengths", torch.int32, requests),
            ("num_compressed", torch.int32, requests),
            ("segment_slots", torch.int32, requests),
            ("block_table", torch.int32, requests),
            ("slots", torch.int64, 0),
        ):
            tensor = getattr(self, name)
            adjacent = tensor.stride(-1) == 1 or tensor.shape[-1] <= 1
            if not (tensor.dtype == dtype and tensor.device == device and adjacent and tensor.shape[0] >= least):
                raise ValueError(f"The step's `{name}` must be contiguous {dtype} on {device}, and cover all requests.")
