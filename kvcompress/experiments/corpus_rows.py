"""Making documents from rows: LongBench, SQuAD, SQuALITY, QASPER, or any with a text, a question and answers.

Keys match in any letter case. A row with no text is skipped. A question that has no answer or is multiple choice is not
asked, and neither are QASPER's. A key that is not read but looks like the row's text or question gets a warning.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from kvcompress.files.notices import counted, listed
from kvcompress.files.tables import parse_cell
from kvcompress.files.text import replace_lone_surrogates

# If a row has several of these keys, the first one that is filled is read.
TEXT_KEYS = ("context", "text", "passage", "document", "article")
_QUESTION_KEYS = ("input", "question")
_ANSWER_KEYS = ("answers", "answer")
_CHOICE_KEYS = ("choices", "options", "choice_a")
_UNREAD_QUESTION_KEYS = ("query", "questions", "instruction")
_NESTING_KEYS = ("data", "paragraphs")  # a SQuAD file holds articles, which hold paragraphs
_JSON_KINDS: dict[type, str] = {list: "a list", dict: "an object"}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Document:
    name: str
    text: str
    question: str = ""
    answers: tuple[str, ...] = ()


class Story(Document):
    """A document from SQuALITY, whose answers are summaries of the whole text."""


def documents_from_rows(rows: Iterable[tuple[str, Any]], source: object, stem: str) -> list[Document]:
    """Return the documents of one file or data set. Whatever is left out is logged, in one line for each reason.

    Each row comes with its place, such as "line 3". Messages name the `source`, and documents are named `stem-NUMBER`.
    """
    reader = _RowReader(source)
    documents: list[Document] = []
    for number, (place, row) in enumerate(rows):
        documents += reader.read(row, f"{stem}-{number}", place)
    if not documents:
        raise ValueError(reader.why_no_documents())
    for note, places in reader.notes.items():
        logger.warning("%s: %s (%s).", source, note.format(counted(len(places), "row")), listed(places, "; "))
    return documents


def parse_answer_cells(row: dict[str, str]) -> dict[str, Any]:
    """Parse the lists of answers in a CSV row. A broken list is reported later, as an answer that is not text."""
    return {key: parse_cell(cell) if key in _ANSWER_KEYS else cell for key, cell in row.items()}


class _RowReader:
    def __init__(self, source: object) -> None:
        self.source = source
        self.keys: dict[str, None] = {}  # the keys of the rows that have no text, in order
        self.not_text: dict[str, str] = {}  # what those rows have in place of it, by key
        self.notes: dict[str, list[str]] = defaultdict(list)  # what was left out or changed, and where

    def read(self, row: Any, name: str, place: str) -> Iterator[Document]:
        if _is_blank(row):
            row = {}
        if not isinstance(row, dict):
            raise ValueError(f"{self.source}, {place}: expected a JSON object, found {type(row).__name__}.")
        fields = {key.strip().lower(): value for key, value in row.items()} | row
        text = next((fields[key] for key in TEXT_KEYS if _is_text(fields.get(key))), None)
        nested = next((fields[key] for key in _NESTING_KEYS if _is_rows(fields.get(key))), None)
        if _is_paper(row):
            yield from self._paper(row, name, place)
        elif row and all(map(_is_paper, row.values())):
            for key, paper in row.items():
                yield from self._paper(paper, key, key)
        elif text and _is_rows(fields.get("qas")) and not _first(fields, _QUESTION_KEYS):
            for number, asked in enumerate(fields["qas"]):
                yield self._document(f"{name}-{number}", text, asked, f"{place}, question {number + 1}")
        elif text and _asks_for_summaries(fields.get("questions")):
            for number, asked in enumerate(fields["questions"]):
                answers = [response.get("response_text") for response in asked["responses"]]
                task = {"question": asked.get("question_text"), "answers": answers}
                yield Story(**vars(self._document(f"{name}-{number}", text, task, f"{place}, question {number + 1}")))
        elif text:
            self._note_unread(fields, text, place)
            yield self._document(name, text, fields, place)
        elif nested:
            for number, inner in enumerate(nested):
                yield from self.read(inner, f"{name}-{number}", f"{place}, item {number + 1}")
        else:
            self.keys |= dict.fromkeys(row)
            for key in TEXT_KEYS:
                if not _is_blank(fields.get(key)) and not isinstance(fields[key], str):
                    self.not_text[key] = _JSON_KINDS.get(type(fields[key]), "a number")
            self.notes["skipped {} with no text"].append(place)

    def why_no_documents(self) -> str:
        if not self.keys:
            return f"{self.source} has no rows. Give a file with some."
        if self.not_text:
            key, kind = self.not_text.popitem()
            return f'{self.source}: "{key}" holds {kind}, not a text. Make it one string in each row.'
        for key in self.keys:
            if key.strip().lower() in TEXT_KEYS:
                return f'{self.source}: "{key}" is empty in every row. Fill it with the documents.'
        return (
            f'{self.source} has no row with text under "context" or "text", and no QASPER paper. '
            f'Its keys are {listed(list(self.keys))}. Put each document under "context".'
        )

    def _note_unread(self, fields: dict[str, Any], text: str, place: str) -> None:
        """Note each key that is not read, but looks as if it holds the row's document or its question."""
        question = _first(fields, _QUESTION_KEYS)
        for key, value in fields.items():
            if key != key.strip().lower() or _is_blank(value) or value in (text, question):
                continue
            is_longer = _is_text(value) and len(value) > len(text) and key not in _ANSWER_KEYS
            is_nested = key in _NESTING_KEYS and _is_rows(value)
            is_question = key in _QUESTION_KEYS or (key in _UNREAD_QUESTION_KEYS and not question)
            if is_longer or is_nested or is_question:
                name = key.replace("{", "{{").replace("}", "}}")
                self.notes[f'"{name}" was not read in {{}}; to use it, name it "context" or "input"'].append(place)

    def _document(self, name: str, text: str, fields: dict[str, Any], place: str) -> Document:
        question, answers = self._question(fields, place)
        texts = [text, question, *answers]
        whole = [replace_lone_surrogates(each) for each in texts]
        if whole != texts:
            self.notes["half a surrogate pair was replaced with U+FFFD in {}"].append(place)
        return Document(name, whole[0], whole[1], tuple(whole[2:]))

    def _question(self, fields: dict[str, Any], place: str) -> tuple[str, tuple[str, ...]]:
        question = _first(fields, _QUESTION_KEYS) or ""
        answers = _answers(_first(fields, _ANSWER_KEYS))
        if not isinstance(question, str) or answers is None:
            self.notes["no question is asked of {} whose question or answers are not text"].append(place)
            return question if isinstance(question, str) else "", ()
        if _first(fields, _CHOICE_KEYS) and "answers" not in fields:  # "answer" is then a letter or an index
            self.notes["no question is asked of {} with multiple choice, which F1 cannot score"].append(place)
            return _first(fields, ["input"]) or "", ()
        if question.strip() and not answers:
            self.notes["no question is asked of {} with no answer"].append(place)
        if answers and not question.strip():
            self.notes["no question is asked of {} with answers but no question"].append(place)
        return question, answers

    def _paper(self, paper: dict[str, Any], name: str, place: str) -> Iterator[Document]:
        try:
            text = _paper_text(paper)
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f'{self.source}, {place}: paper {name} needs "section_name" and "paragraphs" in each section.'
            ) from None
        if not text.strip():
            self.notes["skipped {} with no text"].append(place)
            return
        if paper.get("qas"):
            self.notes["no question is asked of {} of QASPER, whose papers are read as text"].append(place)
        yield self._document(name, text, {}, place)


def _paper_text(paper: dict[str, Any]) -> str:
    sections = paper["full_text"]
    if isinstance(sections, dict):  # the hub stores columns
        sections = [dict(zip(sections, row, strict=True)) for row in zip(*sections.values(), strict=True)]
    parts = [paper.get("title"), paper.get("abstract")]
    for section in sections:
        parts += [section["section_name"], *section["paragraphs"]]
    return "\n\n".join(part for part in parts if part)


def _answers(value: Any) -> tuple[str, ...] | None:
    """Read one answer, a list of them, or either of SQuAD's layouts. Return None for anything else."""
    if value is None:
        return ()
    if isinstance(value, dict) and "text" in value:
        value = value["text"]
    answers = []
    for answer in value if isinstance(value, list) else [value]:
        if isinstance(answer, dict):
            answer = answer.get("text")
        if not isinstance(answer, str | int | float):
            return None
        answers.append(str(answer))
    return tuple(answers)


def _first(fields: dict[str, Any], keys: Iterable[str]) -> Any:
    return next((fields[key] for key in keys if not _is_blank(fields.get(key))), None)


def _is_blank(value: Any) -> bool:
    """0 and False are values. NaN is how pandas writes a missing one."""
    return value in (None, "", [], {}) or (isinstance(value, float) and math.isnan(value))


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _asks_for_summaries(questions: Any) -> bool:
    return _is_rows(questions) and all(_is_rows(question.get("responses")) for question in questions)


def _is_paper(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("full_text"), list | dict)
