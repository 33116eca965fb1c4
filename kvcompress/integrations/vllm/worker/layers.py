"""The layers of a model that keep something for each request, and where in vLLM's blocks they keep it.

vLLM sorts the layers into *KV cache groups*, and a request has a list of blocks in each group. Gemma 3, for example,
has one group of full-attention layers, which we compress, and five groups of sliding windows, which we leave to vLLM.
"""

from dataclasses import dataclass

from torch import Tensor

from kvcompress.attention.softmax import Softmax


@dataclass(frozen=True, eq=False)
class AttentionLayer:
    index: int  # in the model
    owner: int  # the layer whose KV entries it reads. That is itself, except in such models as Gemma 4 E2B
    group: int
    blocks: Tensor  # [blocks, H, 2, N, D]
    scaling: float
    softmax: Softmax
    window: int | None  # in tokens, the query's own included

    @property
    def is_compressed(self) -> bool:
        return self.window is None and self.owner == self.index

    def at(self, slots: Tensor) -> tuple[Tensor, slice, slice, Tensor]:
        """Return the index into `blocks` of the entries `[n, H, 2, D]` in vLLM's `slots [n]`."""
        block_size = self.blocks.shape[3]
        return slots // block_size, slice(None), slice(None), slots % block_size


@dataclass(frozen=True, eq=False)
class RecurrentLayer:
    group: int
    states: tuple[Tensor, ...]  # each is [blocks, ...]. Most layers have a convolution's and a recurrence's
    block_size: int  # a request's states move on to its next block after this many tokens
