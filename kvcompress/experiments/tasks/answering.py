"""Free greedy decoding of a context's questions, in batches that share one copy of the cache's pairs, and its score."""

import copy
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.tasks.filler import decode
from kvcompress.experiments.tasks.questions import Context, Question

BATCH = 64
_SPARE_TOKENS = 8  # for white space, which does not count toward a reply's length


def is_right(reply: str, answer: str) -> bool:
    """Exact match but for white space: the reply begins with the answer, and does not run on in the same word."""
    reply = " ".join(reply.split())
    runs_on = answer[-1].isalnum() and reply[len(answer) :][:1].isalnum()
    return reply.startswith(answer) and not runs_on


def most_tokens(question: Question) -> int:
    """The longest reply."""
    return len(question.answer.encode()) + _SPARE_TOKENS


class _Dialogue:
    """One row of the batch. The model's own replies stay in the cache, whether they are right or wrong."""

    def __init__(self, questions: list[Question], tokenizer: Any) -> None:
        self.questions = questions
        self.tokenizer = tokenizer
        self.unfed = list(questions[0].ids)
        self.written: list[int] = []  # of the present reply
        self.replies: list[str] = []

    @property
    def is_over(self) -> bool:
        return len(self.replies) == len(self.questions)

    def advance(self, fed: int, choice: int) -> None:
        """`choice` is the likeliest token after `fed` more tokens. It counts only once the question has been read."""
        del self.unfed[:fed]
        if self.unfed:
            return
        self.written.append(choice)
        self.unfed = [choice]
        reply = decode(self.tokenizer, self.written)
        if self._is_complete(reply):
            self.replies.append(reply)
            self.written = []
            if not self.is_over:
                self.unfed += self.questions[len(self.replies)].ids

    def _is_complete(self, reply: str) -> bool:
        """One character beyond the answer's length shows whether the last word has ended."""
        question = self.questions[len(self.replies)]
        if self.written[-1] == self.tokenizer.eos_token_id or len(self.written) >= most_tokens(question):
            return True
        reply = reply.rstrip("\N{REPLACEMENT CHARACTER}")  # half a character
        return len(" ".join(reply.split())) + reply[-1:].isspace() > len(question.answer)


@torch.no_grad()
def ask(model: Any, tokenizer: Any, cache: Any, dialogues: list[list[Question]], batch: int = BATCH) -> list[list[str]]:
    """The replies in each dialogue. `cache`, of any kind, holds the context in one row and is left as it was."""
    rows = [_Dialogue(questions, tokenizer) for questions in dialogues]
    for first in range(0, len(rows), batch):
        _decode_together(model, copy.deepcopy(cache), rows[first : first + batch])
    return [row.replies for row in rows]


def _decode_together(model: Any, cache: Any, rows: list[_Dialogue]) -> None:
    """Some rows still read their question while others reply, so none needs padding. A finished row leaves."""
    cache.reorder_cache(torch.zeros(len(rows), dtype=torch.long))
    while rows:
        count = min(len(row.unfed) for row in rows)
        ids = torch.tensor([row.unfed[:count] for row in rows], device=model.device)
        logits = model(ids, use_cache=True, logits_to_keep=1, **cache_kwargs(model, cache)).logits
        for row, choice in zip(rows, logits[:, -1].argmax(1).tolist(), strict=True):
            row.advance(count, choice)
        staying = [index for index, row in enumerate(rows) if not row.is_over]
        if 0 < len(staying) < len(rows):
            cache.reorder_cache(torch.tensor(staying))
        rows = [rows[index] for index in staying]


def with_shared_entries(cache: CompressedCache) -> CompressedCache:
    """Move the pairs of an uncompressed cache into pages, unchanged. Rows share pages, but each would copy a tail."""
    state = cache.state
    segment = []
    for index, layer in state.compressed_layers.items():
        segment.append((index, state.pack(index, [layer.entries_of(0, None, layer.oldest(layer.seen))])))
    state.store(segment, 0)
    return cache


def score(context: Context, replies: list[list[str]]) -> Iterator[Row]:
    """A row for each of the context's tasks, with an entry for each question in `right`, `depths` and `replies`."""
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
