"""The prompts that are compressed, and the questions that follow them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from kvcompress.cache.chat_text import encode, escape
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.questions.languages import LANGUAGES, language_of
from kvcompress.experiments.questions.passages import Passage, join
from kvcompress.experiments.questions.template import around_messages
from kvcompress.experiments.tasks.filler import decode

KINDS = ("answers", "summary", "chat", "rule")
_RULE_WORDS = ("PELICAN", "MARBLE", "LANTERN", "WALNUT", "GLACIER", "TRUMPET", "SAFFRON", "ANCHOR")
_LANGUAGE_SAMPLE = 20_000  # characters


@dataclass(frozen=True)
class Question:
    text: str
    ids: list[int]  # up to where the reply begins
    answers: tuple[str, ...]  # people's; a summary may have none


@dataclass(frozen=True)
class Context:
    source: str
    kind: str
    language: str
    prompt: list[int]  # all that is compressed; it ends inside the user's last message
    text_start: int  # tokens of the template before the first passage
    turn_ends: list[int]  # the lengths of the earlier prompts, in a chat that grows
    lead: list[int]  # follows the compression, and is the same for every question
    closing: list[int]  # the template between the user's words and the reply
    questions: list[Question]
    reply_tokens: int  # the longest reply
    rule_word: str | None = None

    @property
    def digest(self) -> str:
        return digest(vars(self) | {"questions": [vars(question) for question in self.questions]})


class ContextMaker:
    """For one file. A context does not depend on how many others are made."""

    def __init__(self, source: str, passages: list[Passage], tokenizer: Any, settings: Any) -> None:
        self.source = source
        self.passages = passages
        self.tokenizer = tokenizer
        self.settings = settings
        self.language = language_of(" ".join(passage.text for passage in passages)[:_LANGUAGE_SAMPLE])
        self.wording = LANGUAGES[self.language]
        self.gap = self._encode("\n\n")  # ends the text, which may have been cut inside a sentence

    def make(self, kind: str) -> Iterator[Context]:
        return self._summaries() if kind == "summary" else self._with_questions(kind)

    def _with_questions(self, kind: str) -> Iterator[Context]:
        turns = self.settings.turns if kind == "chat" else 0
        words = _RULE_WORDS if kind == "rule" else (None,)
        frames = [self._frame(turns, word) for word in words]
        room = self._room(max(frames, key=_length))
        passages = [passage for passage in self.passages if not passage.is_story]
        for index, (text, whole) in enumerate(join(passages, self._encode, room)):
            asked = [entry for passage in whole for entry in passage.questions.items()]
            if not asked:
                continue
            frame = frames[index % len(frames)]
            questions = [
                Question(question, self._encode(self.wording.space + question) + frame[-1], answers)
                for question, answers in _spread(asked, self.settings.questions)
            ]
            context = self._context(kind, frame, text, questions)
            yield replace(context, lead=self._encode(self.wording.ask), rule_word=words[index % len(words)])

    def _summaries(self) -> Iterator[Context]:
        frame = self._frame(0, None)
        for text, request, answers in self._texts_to_summarise(self._room(frame)):
            context = self._context(
                "summary", frame, text, [Question(request, self._encode(request) + frame[-1], answers)]
            )
            yield replace(context, reply_tokens=self.settings.summary_tokens)

    def _texts_to_summarise(self, room: int) -> Iterator[tuple[list[int], str, tuple[str, ...]]]:
        """A story stands alone. If it has to be cut, people's summaries no longer fit it."""
        for story in self.passages:
            if story.is_story and story.questions:
                text = self._encode(story.text)
                request, answers = next(iter(story.questions.items()))
                yield text[:room], request, answers if len(text) <= room else ()
        for text, _ in join([passage for passage in self.passages if not passage.is_story], self._encode, room):
            yield text, self.wording.summarise, ()

    def _frame(self, turns: int, rule_word: str | None) -> list[list[int]]:
        """The template for so many earlier turns, with the assistant's replies in place."""
        system = None if rule_word is None else self.wording.rule.format(rule_word)
        frame = around_messages(self.tokenizer, 2 * turns + 1, system)
        for index in range(2, 2 * turns + 1, 2):
            frame[index] = self._encode(self.wording.noted) + frame[index]
        return frame

    def _room(self, frame: list[list[int]]) -> int:
        room = self.settings.tokens - _length(frame) - len(self.gap)
        if room < len(frame):
            raise ValueError(f"The chat template alone takes {_length(frame)} tokens. Raise the setting tokens.")
        return room

    def _context(self, kind: str, frame: list[list[int]], text: list[int], questions: list[Question]) -> Context:
        turns = len(frame) // 2 - 1
        text = text + self.gap
        prompt = list(frame[0])
        turn_ends = []
        for turn, part in enumerate(self._in_parts(text, turns) if turns else []):
            prompt += part + frame[2 * turn + 1]
            turn_ends.append(len(prompt))
            prompt += frame[2 * turn + 2]
        if not turns:
            prompt += text
        return Context(
            source=self.source,
            kind=kind,
            language=self.language,
            prompt=prompt,
            text_start=len(frame[0]),
            turn_ends=turn_ends[:-1],  # the last turn is read with the few tokens that follow it
            lead=[],
            closing=frame[-1],
            questions=questions,
            reply_tokens=self.settings.answer_tokens,
        )

    def _in_parts(self, text: list[int], count: int) -> list[list[int]]:
        """Of about one length, and cut after a line where one ends nearby."""
        size = len(text) / count
        line_ends = [index + 1 for index, token in enumerate(text) if "\n" in decode(self.tokenizer, [token])]
        cuts = [0]
        for part in range(1, count):
            even = round(part * size)
            nearby = [end for end in line_ends if abs(end - even) < size / 3]
            cuts.append(min(nearby, key=lambda end: abs(end - even), default=even))
        return [text[start:end] for start, end in pairwise([*cuts, len(text)])]

    def _encode(self, text: str) -> list[int]:
        return encode(self.tokenizer, escape(self.tokenizer, text))


def _length(frame: list[list[int]]) -> int:
    """The template's tokens in the prompt."""
    return sum(map(len, frame[:-1]))


def _spread(items: list[Any], count: int) -> list[Any]:
    """At most `count`, at even steps."""
    count = min(count, len(items))
    return [items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count)]
