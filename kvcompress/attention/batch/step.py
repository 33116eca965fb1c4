"""Which requests an engine's step serves, and where their tokens are."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Step:
    """R requests, whose new tokens lie end to end. All layers share one `Step`.

    A request's first `packed` tokens are in its pages. The rest are its *tail*, which ends with its new tokens. The
    token at position p of the tail is in the block `block_table[request, p // N]`, at `p % N`. A tail may begin in
    the middle of a block. Whatever lies before or after it is stale, and may be NaN: table entries and blocks alike.

    A CUDA graph replays a launch with new contents in these tensors, so a kernel must size its work by them. The last
    requests may be padding, with no new tokens and the length 0; so may the tokens from `starts[R]` on.
    """

    starts: Tensor  # [R + 1] int32: where each request's new tokens begin, and where the last one's end
    lengths: Tensor  # [R] int32: tokens so far, the new ones included
    num_compressed: Tensor  # [R] int32
    segment_slots: Tensor  # [R] int32: each request's place in the page table
    block_table: Tensor  # [R, width] int32; only its last dimension is sure to be contiguous
    slots: Tensor  # [T] int64: `block * N + p % N` of each new token, or -1 for padding
    most_new: int  # no request has more new tokens; 1 in a step of decodes alone
