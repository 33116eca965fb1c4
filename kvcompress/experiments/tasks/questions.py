"""A context and its questions as token ids, so that any library's cache can be scored on exactly the same ones."""

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from kvcompress.experiments.harness.results import read_rows

TASKS = ("needle", "keys", "table", "variables", "quote", "turns")


@dataclass(frozen=True)
class Question:
    task: str
    ids: list[int]  # the start of a sentence, which the model completes
    answer: str
    depth: float | None  # where the answer lies, from 0 at the context's start to 1; None if in several places
    is_step: bool = False  # a step has no score of its own, but the next question is wrong if the step is


@dataclass(frozen=True)
class Context:
    name: str
    kind: str  # contexts of one kind carry the same tasks
    ids: list[int]
    dialogues: list[list[Question]]  # each is asked in order, on its own copy of the cache

    @cached_property
    def digest(self) -> str:
        """Names the token ids, so that rows from elsewhere can be shown to come from the same questions."""
        return hashlib.sha256(json.dumps(asdict(self)).encode()).hexdigest()[:16]


def read_contexts(path: Path) -> list[Context]:
    """The contexts in a run's contexts.jsonl."""
    contexts = []
    for row in read_rows(path):
        if "dialogues" not in row:
            raise ValueError(f"{path} holds no questions. Name the contexts.jsonl of a `kvcompress eval tasks` run.")
        dialogues = [[Question(**question) for question in dialogue] for dialogue in row["dialogues"]]
        contexts.append(Context(row["name"], row["kind"], row["ids"], dialogues))
    return contexts
