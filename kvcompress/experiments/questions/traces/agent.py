"""An agent's trace in the chat template, and the quotes that are asked of it.

Each turn is a tool call and its result. The results are the user's messages, since every template takes those. After
the last one the user asks for an exact copy, and the reply is begun for the model: with the words before the quote,
and the first third of its tokens. Without those, a small model gets half wrong even from the full cache.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import takewhile
from operator import eq
from typing import Any, ClassVar

from kvcompress.experiments.comparison.tokens import decode, encode
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.questions.contexts import around_messages, spread
from kvcompress.experiments.questions.traces.tools import QUOTED, Fact, Line, Tools

TURN_TOKENS = 500
REQUEST = "Copy one part of the tool calls and results above, exactly as it is written there."
_TASK = "Last night's release failed. Find the cause with the tools read_file, list_builds and read_log."


@dataclass(frozen=True)
class Quote:
    kind: str  # One of `QUOTED`.
    cue: list[int]  # The reply is begun with these tokens,
    answer: list[int]  # and must go on with these.
    end: int  # The trace's length at the end of the quoted line.


@dataclass(frozen=True)
class Trace:
    prompt: list[int]  # All that is compressed. It ends inside the last result.
    turn_ends: list[int]  # The lengths of the earlier turns' prompts.
    lead: list[int]  # The request that follows the compression, up to where the reply begins.
    quotes: list[Quote]
    kind: ClassVar = "agent"
    source: ClassVar = "built-in"

    @cached_property
    def digest(self) -> str:
        return digest(asdict(self))

    @property
    def length(self) -> int:
        """The positions that it needs."""
        return len(self.prompt + self.lead) + max(len(quote.cue + quote.answer) for quote in self.quotes)


def agent_trace(tokenizer: Any, tools: Tools, tokens: int, quotes: int) -> Trace:
    """A chat of at most `tokens` tokens, with at most so many `quotes`."""
    opening, before_call, before_result, closing = around_messages(tokenizer, 3)
    opening += encode(tokenizer, _TASK)
    lead = encode(tokenizer, "\n" + REQUEST) + closing
    transcript = Transcript(tokenizer, opening, before_call, before_result)
    transcript.fill(tools, tokens, TURN_TOKENS)
    asked = transcript.quotes(quotes)
    if not asked:
        raise ValueError(f"A trace of {tokens} tokens has nothing to quote. Raise the setting agent_tokens.")
    return Trace(transcript.ids, transcript.turn_ends, lead, asked)


class Transcript:
    """The tokens of tool calls and their results, and the facts in them."""

    def __init__(self, tokenizer: Any, opening: list[int], before_call: list[int], before_result: list[int]) -> None:
        self.tokenizer = tokenizer
        self.before_call = before_call
        self.before_result = before_result
        self.ids = list(opening)
        self.turn_ends: list[int] = []
        self.facts: list[tuple[Fact, int]] = []  # Each has the length at the end of its line.

    def fill(self, tools: Tools, tokens: int, turn_tokens: int) -> None:
        """Add turns of about `turn_tokens`, while a call and a line of its result fit within `tokens`."""
        for call, result in tools.calls():
            start = self.ids + self.before_call
            head = start + encode(self.tokenizer, call.text) + self.before_result
            end = min(tokens, len(self.ids) + turn_tokens)
            lines: list[Line] = []
            lengths = [len(head)]
            for line in result:
                length = len(head) + len(self._encode([*lines, line]))
                if length > (end if lines else tokens):
                    break
                lines.append(line)
                lengths.append(length)
            if not lines:
                return
            self.ids = head + self._encode(lines)
            self.turn_ends.append(len(start))
            self.facts += [(fact, at) for line, at in zip([call, *lines], lengths, strict=True) for fact in line.facts]

    def quotes(self, count: int) -> list[Quote]:
        """An equal number of each kind, spread evenly. A cue that occurs twice would have two right answers."""
        text = decode(self.tokenizer, self.ids)
        clear = [(fact, end) for fact, end in self.facts if text.count(fact.cue.rstrip()) == 1]
        chosen = []
        for index, kind in enumerate(QUOTED):
            chosen += spread([each for each in clear if each[0].kind == kind], len(range(index, count, len(QUOTED))))
        return [self._quote(fact, end) for fact, end in chosen]

    def _quote(self, fact: Fact, end: int) -> Quote:
        """A token that is only partly in the answer belongs to it."""
        cue, with_answer, ids = (encode(self.tokenizer, "".join(fact[1:last])) for last in (2, 3, 4))
        first, last = (_in_common(part, ids) for part in (cue, with_answer))
        last += last < len(with_answer)
        first += (last - first) // 3
        return Quote(fact.kind, ids[:first], ids[first:last], end)

    def _encode(self, lines: list[Line]) -> list[int]:
        return encode(self.tokenizer, "".join(line.text for line in lines))


def _in_common(first: list[int], second: list[int]) -> int:
    return sum(takewhile(bool, map(eq, first, second)))
