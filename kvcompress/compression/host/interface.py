"""What compression needs from a model. An engine that implements `Host` can compress its KV cache with this package.

`cache/hf/host/` does so for transformers, and `integrations/vllm/` for vLLM. `tests/compression/plain_host.py` is a
whole example in plain torch.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from torch import Tensor

from kvcompress.attention.softmax import Softmax

T = TypeVar("T")


@dataclass(frozen=True)
class PositionBias:
    """What a few models add to a logit, according to the position of its key."""

    of_cached: Callable[[Tensor], Tensor]  # gives [H, G or 1, t, n], for cached keys at the token positions [H, n]
    of_replayed: Tensor  # [H, G or 1, t, t], among the replayed tokens
    sinks: Tensor | None  # [H, G, t]: a sink logit for each token


@dataclass(frozen=True)
class ReplayedTokens:
    """One layer's view of t replayed tokens. Queries and keys are final: any norm and RoPE have been applied."""

    layer: int  # the layer whose entries they attend to
    queries: Tensor  # [H, G, t, Dk] float32, scaled so that q.k is the logit
    keys: Tensor  # [H, t, Dk]
    values: Tensor  # [H, t, Dv]
    softmax: Softmax
    bias: PositionBias | None = None


Attend = Callable[[ReplayedTokens], Tensor]  # gives the attention's output, [H, G, t, Dv] in float32


class RopeShifter(Protocol):
    """Shifts the RoPE of a model's queries and keys."""

    def shift(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """Return `vectors [..., m, D]` as they would be `by [m]` positions later, or each by its own `by [..., m]`."""

    def shift_axes(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """Shift by `by [..., m, axes]` under M-RoPE. It is called only if the history has `image_positions`."""

    def kind(self, layer: int) -> Hashable:
        """Return a value that is equal for layers with the same RoPE."""


class Ranks(Protocol):
    """The processes between which the heads are split, under tensor parallelism."""

    rank: int
    count: int

    def gather(self, value: T) -> list[T]:
        """Return every rank's `value`. All ranks must call it."""


class Host(Protocol):
    @property
    def vocab_size(self) -> int: ...

    @property
    def placeholder_ids(self) -> list[int]:
        """The ids that stand for a part of an image or a sound, and so cannot be replayed."""

    @property
    def ranks(self) -> Ranks: ...

    def positions_left(self, position: int) -> int:
        """Count the position ids from this one on that the model can take with its present RoPE frequencies."""

    def rope_shifter(self, length: int) -> RopeShifter:
        """Return the model's RoPE, for shifts of fewer than `length` positions in a text of that length."""

    def value_metric(self, layer: int) -> Tensor | None:
        """Return W'W `[H, Dv, Dv]` for each head's columns W of the output projection, or None if W cannot be read."""

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        """Run `ids [t]` for a sequence from the position id `position` on, and keep nothing of the pass.

        `attend` stands in for the attention of each compressed layer. For each layer where it is known, return one over
        the size of the residual stream that the layer writes to.
        """

    def warn(self, shortfall: str) -> None:
        """Tell the user, once, what compression must do without."""
