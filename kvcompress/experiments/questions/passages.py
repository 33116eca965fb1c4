"""A file's passages with their questions, and how they are joined to a length."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from kvcompress.experiments.data.rows import Document, Story

SPLITS = ("all", "report", "tune")


@dataclass
class Passage:
    text: str
    questions: dict[str, tuple[str, ...]] = field(default_factory=dict)  # Each question has people's answers.
    is_story: bool = False  # A story's questions ask for summaries.


def passages_of(documents: list[Document], split: str) -> list[Passage]:
    """`tune` is the last quarter of the passages, and `report` the rest. Translations of a file are split alike."""
    by_text: dict[str, Passage] = {}
    for document in documents:
        text = document.text.strip()
        passage = by_text.setdefault(text, Passage(text, is_story=isinstance(document, Story)))
        question = document.question.strip()
        answers = tuple(answer for answer in document.answers if answer.strip())
        if question and answers:
            passage.questions[question] = passage.questions.get(question, ()) + answers
    passages = list(by_text.values())
    border = max(1, len(passages) * 3 // 4)
    return {"all": passages, "report": passages[:border], "tune": passages[border:]}[split]


def join(
    passages: list[Passage], encode: Callable[[str], list[int]], length: int
) -> Iterator[tuple[list[int], list[Passage]]]:
    """Texts of exactly `length` tokens, each with the passages that are whole in it.

    The passage that does not fit fills the rest with its beginning. It then opens the next text, if it is short enough.
    """
    ids: list[int] = []
    whole: list[Passage] = []
    for passage in passages:
        own = encode(passage.text + "\n\n")
        if ids and len(ids) + len(own) > length:
            yield (ids + own)[:length], whole
            ids, whole = [], []
            if len(own) > length:
                continue
        if len(own) <= length:
            whole.append(passage)
        ids += own
        if len(ids) >= length:
            yield ids[:length], whole
            ids, whole = [], []
