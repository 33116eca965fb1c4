"""A context's questions, how a KV cache answers them, and how the answers are marked.

They are token ids, so that any library's cache can be scored on exactly the same ones.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

from kvcompress.cache.cache import CompressedCache
from kvcompress.experiments.comparison.tokens import decode
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.replies import Reply, decode_replies

TASKS = ("needle", "keys", "table", "variables", "quote", "turns")

_SPARE_TOKENS = 8  # A reply may spend these on white space, which does not count toward its length.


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


def is_right(reply: str, answer: str) -> bool:
    """A reply is right if it begins with the whole answer and the word ends there. White space does not count."""
    reply = " ".join(reply.split())
    runs_on = answer[-1].isalnum() and reply[len(answer) :][:1].isalnum()
    return reply.startswith(answer) and not runs_on


def most_tokens(question: Question) -> int:
    """The length of the longest reply, in tokens."""
    return len(question.answer.encode()) + _SPARE_TOKENS


def is_complete(tokenizer: Any, question: Question, ids: list[int]) -> bool:
    """A reply stops one character beyond the answer's length, which shows whether its last word has ended."""
    if ids[-1] == tokenizer.eos_token_id or len(ids) >= most_tokens(question):
        return True
    text = decode(tokenizer, ids).rstrip("\N{REPLACEMENT CHARACTER}")  # The last token may end inside a character.
    return len(" ".join(text.split())) + text[-1:].isspace() > len(question.answer)


def ask(
    tokenizer: Any, cache: CompressedCache, dialogues: list[list[Question]], batch_size: int = 64
) -> list[list[str]]:
    """The replies in each dialogue. A later question sees the model's own replies, whether right or wrong."""
    replies = [[Reply(each.ids, partial(is_complete, tokenizer, each)) for each in dialogue] for dialogue in dialogues]
    for turns in replies:
        for turn, following in pairwise(turns):
            turn.next_turn = following
    decode_replies(cache, [turns[0] for turns in replies], batch_size)
    return [[decode(tokenizer, turn.ids) for turn in turns] for turns in replies]


def score(context: Context, replies: list[list[str]]) -> Iterator[Row]:
    """A row for each of the context's tasks, with an item for each question in `right`, `depths` and `replies`."""
    by_task: dict[str, Row] = defaultdict(lambda: {"right": [], "depths": [], "replies": []})
    for dialogue, dialogue_replies in zip(context.dialogues, replies, strict=True):
        steps: list[tuple[str, str]] = []
        for question, reply in zip(dialogue, dialogue_replies, strict=True):
            steps.append((reply, question.answer))
            if question.is_step:
                continue
            row = by_task[question.task]
            row["right"].append(int(all(is_right(*step) for step in steps)))
            row["depths"].append(None if question.depth is None else round(question.depth, 3))
            row["replies"].append("".join(reply for reply, _ in steps))
            steps = []
    for task, row in by_task.items():
        yield {"context": context.name, "digest": context.digest, "kind": context.kind, "task": task, **row}
