"""What compression needs of a model. An engine that implements `Host` can compress its caches with this package.

`hf/host.py` does so for transformers, and `tests/compression/plain_host.py` for a few lines of plain torch.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from torch import Tensor

from kvcompress.attention.softmax import Softmax

T = TypeVar("T")


@dataclass(frozen=True)
class PositionBias:
    """What a few models add to a logit according to where its key stands."""

    of_held: Callable[[Tensor], Tensor]  # `[H, G or 1, t, n]`, for keys at the token positions `[H, n]`
    of_fed: Tensor  # [H, G or 1, t, t], among the tokens that are fed
    sinks: Tensor | None  # [H, G, t]: a sink logit for each token


@dataclass(frozen=True)
class FedTokens:
    """One layer's view of t tokens that are fed again. Queries and keys are final: after norm and rotation."""

    layer: int  # whose pairs they attend to
    queries: Tensor  # [H, G, t, Dk] float32, scaled so that q.k is the logit
    keys: Tensor  # [H, t, Dk]
    values: Tensor  # [H, t, Dv]
    softmax: Softmax
    bias: PositionBias | None = None


Attend = Callable[[FedTokens], Tensor]  # gives the attention's output, [H, G, t, Dv] in float32


class Rotations(Protocol):
    """A model's rotary embedding."""

    def move(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """`vectors [..., m, D]` as they would be `by [m]` positions later, or each by its own `by [..., m]`."""

    def kind(self, layer: int) -> Hashable:
        """Equal for layers that rotate alike."""


class Ranks(Protocol):
    """The processes between which the heads are split, under tensor parallelism."""

    rank: int
    count: int

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`."""


class Host(Protocol):
    @property
    def vocab_size(self) -> int: ...

    @property
    def placeholder_ids(self) -> list[int]:
        """The ids that stand for a part of an image or a sound, and so cannot be fed again."""

    @property
    def ranks(self) -> Ranks: ...

    def room(self, position: int) -> int:
        """How many position ids from this one on the model can take with its present rotary frequencies."""

    def rotations(self, length: int) -> Rotations:
        """For moves of fewer than `length` positions, in a text of that length."""

    def value_metric(self, layer: int) -> Tensor | None:
        """`[H, Dv, Dv]`: W'W for each head's columns W of the output projection. None if they cannot be read."""

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        """Feed `ids [t]` for a row, from the position id `position` on, and keep nothing of the pass.

        `attend` stands in for the attention of each compressed layer.
        Returns, for each layer where it is known, one over the size of the residual stream that it writes to.
        """

    def warn(self, shortfall: str) -> None:
        """Tell the user, once, what compression must do without."""
