"""Quantising blocks of 64 tokens to 8 bits. Each is quantised by itself, so that it never depends on a later token.

A block is `[H, 4 + 64, D]` bytes, where a row has a token's key and then its value. The first four rows are the grids:
each channel's low end, and then each channel's step, in bfloat16. A number is `low + code * step`.
"""

import torch
from torch import Tensor

from kvcompress.storage.history import BLOCK_TOKENS

GRID_ROWS = 4
BLOCK_ROWS = GRID_ROWS + BLOCK_TOKENS
_ROUNDING = 2**-8  # the most by which bfloat16 changes a number, as a share of it


def quantised(tokens: Tensor) -> Tensor:
    """Turn tokens `[H, 64 n, D]` into n blocks."""
    numbers = tokens.unflatten(1, (-1, BLOCK_TOKENS)).transpose(0, 1)
    lowest, highest = numbers.amin(2, True).float(), numbers.amax(2, True).float()  # a CPU's `aminmax` is far slower
    low = lowest.sub(lowest.abs(), alpha=_ROUNDING).bfloat16()
    step = (highest - low).mul_((1 + _ROUNDING) / 255).clamp_(min=torch.finfo(torch.float32).tiny).bfloat16()
    codes = (
        numbers.to(torch.float32, copy=True)
        .sub_(low.float())
        .div_(step.float())
        .round_()
        .clamp_(0, 255)
        .to(torch.uint8)
    )
    grids = torch.cat([low, step], 2).view(torch.uint8).reshape(*codes.shape[:2], GRID_ROWS, -1)
    return torch.cat([grids, codes], 2)


def grids_of(blocks: Tensor) -> Tensor:
    """Return a view `[n, H, 2, D]` of the blocks' low ends and steps."""
    return blocks[:, :, :GRID_ROWS].flatten(2).view(torch.bfloat16).unflatten(2, (2, -1))


def decode(blocks: Tensor, out: Tensor, channels: slice = slice(None)) -> None:
    """Write some channels of the blocks to `out [H, tokens, D]`. The blocks may have only some of their tokens."""
    grids = grids_of(blocks)[..., channels].to(torch.bfloat16 if out.dtype == torch.bfloat16 else torch.float32)
    by_block = out.unflatten(1, (len(blocks), -1)).transpose(0, 1)
    by_block.copy_(blocks[:, :, GRID_ROWS:, channels])  # this and the next are quicker than one step on mixed dtypes
    torch.addcmul(grids[:, :, :1], by_block, grids[:, :, 1:], out=by_block)
    if out.dtype == torch.float16:  # a grid may end just beyond its range
        out.clamp_(-65504, 65504)
