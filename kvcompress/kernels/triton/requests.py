"""Where a request's tokens lie, which is all that differs between the hosts.

Under vLLM, requests differ in their numbers of tokens, and the uncompressed ones lie in shared blocks of BLOCK tokens.
In transformers BLOCK is 0: every sequence has as many tokens as the others, in a contiguous buffer of its own.
`Call` in `attention/launches.py` describes the arguments.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, tiles

MOST_REQUESTS = tl.constexpr(128)  # in one launch, so that one vector holds a number for each
_NO_WINDOW = tl.constexpr(-(2**30))  # an oldest position that hides nothing, not even a centroid


@triton.jit
def new_tokens(requests, present, starts, count, BLOCK: tl.constexpr):
    """Return where the new tokens of `requests` begin among all the call's, and their numbers."""
    if BLOCK:
        start = tl.load(starts + requests, mask=present, other=0)
        counts = tl.load(starts + requests + 1, mask=present, other=0) - start
    else:
        start = requests * count
        counts = tl.where(present, count, 0)
    return start, counts


@triton.jit
def buffered(requests, present, counts, num_compressed, lengths, length, window, BLOCK: tl.constexpr):
    """Return the first slot of the uncompressed buffer that any new token may see, and the slot after the last."""
    if BLOCK:
        end = tl.load(lengths + requests, mask=present, other=0)
        first = tl.load(num_compressed + requests, mask=present, other=0)
        first = tl.where(window > 0, tl.maximum(first, end - counts - window + 1), first)
    else:
        end = tl.where(present, length, 0)
        first = tl.zeros_like(end)
    return first, end


@triton.jit
def head_rows(requests, present, head, heads, segment_slots, segment_heads):
    """Point to the `Head` row of each request's segment."""
    slots = tl.load(segment_slots + requests, mask=present, other=0)
    return segment_heads + (slots * heads + head) * columns.HEAD_COLUMNS


@triton.jit
def query_starts(request, tokens, query_heads, request_stride, token_stride, head_stride, KEY: tl.constexpr):
    """Return the offsets of a request's queries. `tokens` count among all the call's."""
    return (request * request_stride + tokens * token_stride + query_heads * head_stride) * KEY


@triton.jit
def buffer_starts(
    request, head, heads, slots, present, stride, table, table_stride, DIM: tl.constexpr, BLOCK: tl.constexpr
):
    """Return the offsets of a head's keys, or of its values, at these `slots` of its uncompressed buffer."""
    if BLOCK:
        blocks = tl.load(table + request * table_stride + slots // BLOCK, mask=present, other=0)
        starts = blocks * stride * 8 + (head * (2 * BLOCK) + slots % BLOCK) * DIM
    else:
        starts = ((request * heads + head) * stride + slots) * DIM
    return starts


@triton.jit
def reach(tokens, own_slots, real, window, oldest_positions, first_slots, BLOCK: tl.constexpr):
    """Return how far back each query sees: the oldest position in the segment, and the first slot of the buffer."""
    if BLOCK:
        oldest = tl.where(window > 0, own_slots - window + 1, _NO_WINDOW)
        first = oldest
    else:
        oldest = tiles.load_optional(window, oldest_positions + tokens, real, _NO_WINDOW)
        first = tiles.load_optional(window, first_slots + tokens, real, _NO_WINDOW)
    return oldest, first


@triton.jit
def are_tokens(request, slots, present, mask, mask_stride, BLOCK: tl.constexpr):
    """Mark the `slots` of the buffer that are present and are no padding. With no mask, its stride is 0."""
    if not BLOCK:
        # Each flag comes in the word that holds it, because the compiler loads words ahead, and bytes only when due.
        first = mask.to(tl.int64) + request * mask_stride
        places = slots + (first & 3).to(tl.int32)
        words = tiles.load_optional(
            mask_stride, (first & -4).to(tl.pointer_type(tl.int32)) + (places >> 2), present, -1
        )
        present &= (words >> (places & 3) * 8) & 1 != 0
    return present
