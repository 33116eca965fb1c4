"""Failing together. Under tensor parallelism, a rank that gave up a job alone would leave the others waiting for ever.

So a rank whose job fails tells the others in place of its next `gather`, and they give up too. They must then be on
their way to a `gather`, and not to one of the model's own collectives, so there is one before each use of the model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from kvcompress.compression.host.interface import Attend, Ranks, ReplayedTokens
from kvcompress.integrations.vllm.worker.host import EngineHost

T = TypeVar("T")


class RanksOutOfStep(Exception):
    """The model's own forward pass has failed in one of several ranks. As in stock vLLM, that ends the engine."""


class _JobFailed(Exception):
    """All ranks know of this failure."""


class _Failure(NamedTuple):
    cause: str


class LockstepRanks:
    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self.rank = ranks.rank
        self.count = ranks.count

    def gather(self, value: T) -> list[T]:
        """Return every rank's `value`, or raise an error if the job has failed in any."""
        values = self._ranks.gather(value)
        for each in values:
            if isinstance(each, _Failure):
                raise _JobFailed(each.cause)
        return values

    def share(self, error: Exception) -> str:
        """Make sure that all ranks know of a job's failure, and return the cause that all of them report."""
        if isinstance(error, RanksOutOfStep):
            raise error
        if isinstance(error, _JobFailed):
            return str(error)
        values = self._ranks.gather(_Failure(str(error) or type(error).__name__))
        return next(each.cause for each in values if isinstance(each, _Failure))


class LockstepHost:
    """The host as a job sees it."""

    def __init__(self, host: EngineHost) -> None:
        self._host = host
        self.ranks = LockstepRanks(host.ranks)
        self.output_embedding = host.output_embedding and self._rows_of_output_embedding

    def __getattr__(self, name: str) -> Any:
        return getattr(self._host, name)

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        """If our own attention fails, the pass goes on without it, because the other ranks need this one's sums."""
        errors: list[Exception] = []

        def surviving(tokens: ReplayedTokens) -> Tensor:
            try:
                return tokens.queries if errors else attend(tokens)
            except Exception as error:
                errors.append(error)
                return tokens.queries

        scales = self._together(lambda: self._host.replay(seq, ids, position, surviving))
        if errors:
            raise errors.pop()
        return scales

    def _rows_of_output_embedding(self, ids: Tensor) -> Tensor:
        rows_of = self._host.output_embedding
        assert rows_of is not None
        return self._together(lambda: rows_of(ids))

    def _together(self, use_model: Callable[[], T]) -> T:
        self.ranks.gather(None)
        try:
            return use_model()
        except Exception as error:
            if self.ranks.count > 1:
                raise RanksOutOfStep from error
            raise
