"""The prompts that are compressed, and the questions that follow them. There are four kinds of context:

    answers  Passages in one message. A request for a few words follows, and then one question.
    summary  The same passages and a request for a summary, or one SQuALITY story and its first question.
    chat     The passages over `turns` messages, each acknowledged by the assistant. Questions are as in `answers`.
    rule     As `answers`, after a system prompt that says which word every reply must begin with.

Passages are joined in order, and cut where the prompt has `tokens` tokens. Questions are spread evenly over the uncut
passages, so a passage that is longer than the prompt gets none.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from datetime import date
from functools import cached_property
from itertools import pairwise
from typing import Any

from jinja2 import TemplateError

from kvcompress.cache.chat_text import encode, escape
from kvcompress.experiments.comparison.tokens import decode
from kvcompress.experiments.corpus_rows import Document, Story
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.questions.languages import LANGUAGES, language_of

SPLITS = ("all", "report", "tune")
KINDS = ("answers", "summary", "chat", "rule")
_RULE_WORDS = ("PELICAN", "MARBLE", "LANTERN", "WALNUT", "GLACIER", "TRUMPET", "SAFFRON", "ANCHOR")
_LANGUAGE_SAMPLE = 20_000  # The characters from which a file's language is guessed.
_MARKER = "KVCOMPRESS-MESSAGE"  # It stands for a message, to find the template's text around it.
_TODAY = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1\s*\)""")
_FIXED_DAY = date(2026, 1, 1)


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
    """Texts of exactly `length` tokens, each with the passages that are whole in it. Stories are left out.

    The passage that does not fit fills the rest with its beginning. It then opens the next text, if it is short enough.
    """
    ids: list[int] = []
    whole: list[Passage] = []
    for passage in passages:
        if passage.is_story:
            continue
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


@dataclass(frozen=True)
class Question:
    text: str
    ids: list[int]  # The question and the template after it, up to where the reply begins.
    answers: tuple[str, ...]  # People's answers. A summary may have none.


@dataclass(frozen=True)
class Context:
    source: str
    kind: str
    language: str
    prompt: list[int]  # All that is compressed. It ends inside the user's last message.
    text_start: int  # How many tokens of the template come before the first passage.
    turn_ends: list[int]  # In a chat, the lengths of the earlier turns' prompts.
    lead: list[int]  # The request that follows the compression. It is the same for every question.
    closing: list[int]  # The template between the user's words and the reply.
    questions: list[Question]
    reply_tokens: int  # The length of the longest reply.
    rule_word: str | None

    @cached_property
    def digest(self) -> str:
        return digest(asdict(self))

    @property
    def length(self) -> int:
        """The positions that it needs."""
        return len(self.prompt + self.lead) + max(len(each.ids) for each in self.questions) + self.reply_tokens


class ContextMaker:
    """Makes the contexts of one file. A context does not depend on how many others are made."""

    def __init__(self, source: str, passages: list[Passage], tokenizer: Any, settings: Any) -> None:
        self.source = source
        self.passages = passages
        self.tokenizer = tokenizer
        self.settings = settings
        self.language = language_of(" ".join(passage.text for passage in passages)[:_LANGUAGE_SAMPLE])
        self.wording = LANGUAGES[self.language]
        self.gap = self._encode("\n\n")  # This ends the text, which may have been cut inside a sentence.

    def make(self, kind: str) -> Iterator[Context]:
        return self._summaries() if kind == "summary" else self._with_questions(kind)

    def _with_questions(self, kind: str) -> Iterator[Context]:
        turns = self.settings.turns if kind == "chat" else 0
        words = _RULE_WORDS if kind == "rule" else (None,)
        frames = [self._frame(turns, word) for word in words]
        room = self._room(max(frames, key=_length))
        for index, (text, whole) in enumerate(join(self.passages, self._encode, room)):
            asked = [item for passage in whole for item in passage.questions.items()]
            if not asked:
                continue
            frame = frames[index % len(frames)]
            questions = [
                Question(question, self._encode(self.wording.space + question) + frame[-1], answers)
                for question, answers in spread(asked, self.settings.questions)
            ]
            yield self._context(kind, frame, text, questions, words[index % len(words)])

    def _summaries(self) -> Iterator[Context]:
        """A story stands alone. If it has to be cut, people's summaries no longer fit it."""
        frame = self._frame(0, None)
        room = self._room(frame)

        def context(text: list[int], request: str, answers: tuple[str, ...]) -> Context:
            question = Question(request, self._encode(request) + frame[-1], answers)
            return self._context("summary", frame, text, [question], None)

        for story in self.passages:
            if story.is_story and story.questions:
                text = self._encode(story.text)
                request, answers = next(iter(story.questions.items()))
                yield context(text[:room], request, answers if len(text) <= room else ())
        for text, _ in join(self.passages, self._encode, room):
            yield context(text, self.wording.summarise, ())

    def _frame(self, turns: int, rule_word: str | None) -> list[list[int]]:
        """The template's parts between the messages of so many earlier turns, with the assistant's replies in place."""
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

    def _context(
        self, kind: str, frame: list[list[int]], text: list[int], questions: list[Question], rule_word: str | None
    ) -> Context:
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
            turn_ends=turn_ends[:-1],  # The last turn is prefilled with the few tokens that follow it.
            lead=[] if kind == "summary" else self._encode(self.wording.ask),
            closing=frame[-1],
            questions=questions,
            reply_tokens=self.settings.summary_tokens if kind == "summary" else self.settings.answer_tokens,
            rule_word=rule_word,
        )

    def _in_parts(self, text: list[int], count: int) -> list[list[int]]:
        """Split the text into parts of about equal length, at the end of a line where one is near."""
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
    """How many of the template's tokens are in the prompt."""
    return sum(map(len, frame[:-1]))


def spread(items: list[Any], count: int) -> list[Any]:
    """At most `count` of the items, taken at even steps."""
    count = min(count, len(items))
    return [items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count)]


def around_messages(tokenizer: Any, count: int, system: str | None = None, thinking: bool = False) -> list[list[int]]:
    """The chat template's tokens before each of `count` messages, and after the last."""
    if tokenizer.chat_template is None:
        raise ValueError("The model has no chat template. Use a chat model, or `kvcompress eval tasks`.")
    messages = [] if system is None else [{"role": "system", "content": system}]
    messages += [{"role": ("user", "assistant")[index % 2], "content": _MARKER} for index in range(count)]
    # Some templates print the date, and a run may resume on another day.
    template = _TODAY.sub(lambda call: repr(_FIXED_DAY.strftime(call[2])), tokenizer.get_chat_template())
    try:
        text = tokenizer.apply_chat_template(
            messages, chat_template=template, add_generation_prompt=True, tokenize=False, enable_thinking=thinking
        )
    except TemplateError as error:
        remedy = "Use another model." if system is None else "Leave rule out of the setting kinds."
        raise ValueError(f"The model's chat template refuses the chat ({error}). {remedy}") from error
    if text.count(_MARKER) != count:
        raise ValueError("The model's chat template alters, drops or repeats messages. Use another model.")
    if system is not None and system not in text:
        raise ValueError("The model's chat template drops the system prompt. Leave rule out of the setting kinds.")
    return [encode(tokenizer, part) for part in text.split(_MARKER)]
