"""A context and its questions as token ids, so that any library's cache can be scored on exactly the same ones."""

from dataclasses import asdict, dataclass
from functools import cached_property

from kvcompress.experiments.harness.experiment import digest

TASKS = ("needle", "keys", "table", "variables", "quote", "turns")


@dataclass(frozen=True)
class Question:
    task: str
    ids: list[int]  # The start of a sentence, which the model completes.
    answer: str
    depth: float | None  # Where the answer lies in the context, from 0 to 1. It is None for several places.
    is_step: bool = False  # A step has no score of its own, but the next question is wrong if the step is.


@dataclass(frozen=True)
class Context:
    name: str
    kind: str  # Contexts of one kind carry the same tasks.
    ids: list[int]
    dialogues: list[list[Question]]  # Each is asked in order, on its own copy of the cache.

    @cached_property
    def digest(self) -> str:
        """It shows whether rows from another library come from the same token ids."""
        return digest(asdict(self), sort_keys=False)
