"""The three kinds of context, and the six tasks that they carry.

A question is the start of a line that the model completes, which small models and base models can do too.

    needle     `The winning lottery ticket was number 48213.` is the only fact of its wording.
    quote      A line has ten random nouns that occur in no other line. The question gives the first seven.
    keys       `Locker key, maple river: 48213.` is one of 30 such lines.
    turns      The same lines are asked four in turn, on one cache.
    variables  `kovabi = 48213.` and later `tesuma = kovabi.` form one of 20 chains. Both steps back must be right.
    table      `maple river: 48213, Kovabi, 1987` is one of about 100 records, with no filler between them.

So many facts are harder to compress than one needle, though `variables` is easier than RULER's task of that name.
A context is put together from token ids, so that it has an exact length.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from kvcompress.experiments.comparison.tokens import decode, encode
from kvcompress.experiments.corpus import Document, distinct
from kvcompress.experiments.tasks.questions import Context, Question
from kvcompress.experiments.tasks.words import MORE_NOUNS, NEEDLES, NOUNS, SYLLABLES

KINDS = ("prose", "lookalikes", "table")
MOST_QUESTIONS = len(NEEDLES)
TURNS = 4  # The questions in one dialogue.
CHAIN = 2  # The variables through which a value passes.
CUE_WORDS = 7  # The words of a quoted line that the question gives.
QUOTED_WORDS = 3

_CHARACTERS_PER_TOKEN = 16  # No text has more on average.
_SHORT = 4  # A document is short if it has fewer characters than this for each token that is wanted.
_REACH = 12  # A fact may move by this many tokens to find the end of a sentence.


@dataclass(frozen=True)
class Fact:
    cue: str
    answer: str


class ContextMaker:
    """The seed, the kind and the index alone decide a context, so a longer run begins with a shorter one's."""

    def __init__(self, documents: list[Document], tokenizer: Any, tokens: int, questions: int, seed: int) -> None:
        self.documents = distinct(documents)
        self.tokenizer = tokenizer
        self.tokens = tokens
        self.questions = questions  # For each task, in each context.
        self.seed = seed
        sample = tokenizer("a", return_special_tokens_mask=True)
        self.opening = sample["input_ids"][: sample["special_tokens_mask"].index(0)]  # Such as a BOS token.

    def make(self, kind: str, index: int) -> Context:
        rng = random.Random(f"{self.seed} {kind} {index}")
        if kind == "prose":
            ids, dialogues = self._prose(2 * index, rng)
        elif kind == "lookalikes":
            ids, dialogues = self._lookalikes(2 * index + 1, rng)
        else:
            ids, dialogues = self._table(rng)
        return Context(f"{kind} {index}", kind, ids, dialogues)

    def _prose(self, document: int, rng: random.Random) -> tuple[list[int], list[list[Question]]]:
        """`needle` and `quote`: mostly filler, with facts that are each the only one of their wording."""
        needles = [Fact(cue, _number(rng)) for cue in rng.sample(NEEDLES, self.questions)]
        quotes = _lines_to_quote(self.questions, rng)
        ids, depths = self._plant(_interleave([needles, quotes], rng), document, rng)
        dialogues = [[self._question("needle", needle, depths[needle])] for needle in needles]
        return ids, dialogues + [[self._question("quote", quote, depths[quote])] for quote in quotes]

    def _lookalikes(self, document: int, rng: random.Random) -> tuple[list[int], list[list[Question]]]:
        """`keys`, `turns` and `variables`: many facts of one wording, which differ in a word."""
        pairs = _noun_pairs(rng)
        names = _names(rng)
        keys = [Fact(f"Locker key, {next(pairs)}:", _number(rng)) for _ in range(self.questions * 3 // 2)]
        chains = [_chain([next(names) for _ in range(CHAIN)], _number(rng)) for _ in range(self.questions)]
        ids, depths = self._plant(_interleave([keys, *chains], rng), document, rng)

        dialogues = [[self._question("keys", key, depths[key])] for key in _evenly(keys, self.questions, rng)]
        turns = [self._question("turns", key, depths[key]) for key in _evenly(keys, self.questions, rng)]
        rng.shuffle(turns)
        dialogues += [turns[first : first + TURNS] for first in range(0, len(turns), TURNS)]
        for chain in chains:  # Ask from the last variable back to the value.
            dialogues.append([self._question("variables", fact, None, fact != chain[0]) for fact in reversed(chain)])
        return ids, dialogues

    def _table(self, rng: random.Random) -> tuple[list[int], list[list[Question]]]:
        """`table`: nothing but records, so that there is no filler to evict."""
        ids = self.opening + encode(self.tokenizer, "Stock list")
        records = []
        for pair, name in zip(_noun_pairs(rng), _names(rng), strict=False):
            fact = Fact(f"{pair}:", _number(rng))
            year = rng.randrange(1900, 2000)
            line = encode(self.tokenizer, f"\n{fact.cue} {fact.answer}, {name.capitalize()}, {year}")
            if len(ids) + len(line) > self.tokens:
                break
            records.append(self._question("table", fact, len(ids) / self.tokens))
            ids += line
        else:
            raise ValueError(f"A table has at most {len(records)} records, or {len(ids)} tokens. Lower tokens.")
        if len(records) < self.questions:
            raise ValueError(f"{self.tokens} tokens hold {len(records)} records. Raise tokens, or lower questions.")
        ids += line[: self.tokens - len(ids)]  # Part of one more record makes up the length.
        return ids, [[record] for record in _evenly(records, self.questions, rng)]

    def _plant(self, facts: list[Fact], document: int, rng: random.Random) -> tuple[list[int], dict[Fact, float]]:
        """The facts in filler, and their depths. They keep their order, and avoid the ends, which caches keep."""
        lines = [encode(self.tokenizer, f"\n{fact.cue} {fact.answer}.\n") for fact in facts]
        taken = len(self.opening) + sum(map(len, lines))
        if taken > self.tokens * 3 // 4:
            raise ValueError(
                f"The facts for {self.questions} questions take {taken} of a context's {self.tokens} tokens, "
                "which leaves too little filler. Raise tokens, or lower questions."
            )
        filler = _excerpt(self.documents, document, self.tokenizer, self.tokens - taken, rng)
        margin = len(filler) // 24
        places = [(part + rng.random()) / len(facts) for part in range(len(facts))]  # One lies in each equal part.
        wanted = [margin + int(place * (len(filler) - 2 * margin - _REACH)) for place in places]
        cuts = sorted(_next_break(filler, place, self.tokenizer) for place in wanted)

        ids = self.opening + filler[: cuts[0]]
        depths = {}
        for fact, line, (start, end) in zip(facts, lines, pairwise([*cuts, len(filler)]), strict=True):
            depths[fact] = len(ids) / self.tokens
            ids += line + filler[start:end]
        return ids, depths

    def _question(self, task: str, fact: Fact, depth: float | None, is_step: bool = False) -> Question:
        return Question(task, encode(self.tokenizer, f"\n{fact.cue}"), fact.answer, depth, is_step)


def _number(rng: random.Random) -> str:
    return str(rng.randrange(10000, 100000))


def _lines_to_quote(count: int, rng: random.Random) -> list[Fact]:
    """Lines of random words, which cannot be guessed. Small models rewrite real prose where they should copy it."""
    length = CUE_WORDS + QUOTED_WORDS
    words = rng.sample(NOUNS + MORE_NOUNS, count * length)
    lines = [words[first : first + length] for first in range(0, count * length, length)]
    return [Fact(" ".join(line[:CUE_WORDS]), " ".join(line[CUE_WORDS:])) for line in lines]


def _noun_pairs(rng: random.Random) -> Iterator[str]:
    """Distinct pairs of nouns. No noun comes first a second time, or last, until all have done so once."""
    nouns = rng.sample(NOUNS, len(NOUNS))
    half = len(nouns) // 2
    # The first shift keeps early pairs from sharing a noun.
    for shift in [half - 1, *range(1, half - 1), *range(half, len(nouns))]:
        for index, noun in enumerate(nouns):
            yield f"{noun} {nouns[(index + shift) % len(nouns)]}"


def _names(rng: random.Random) -> Iterator[str]:
    """Distinct made-up names."""
    seen: set[str] = set()
    while len(seen) < len(SYLLABLES) ** 3:
        name = "".join(rng.choices(SYLLABLES, k=3))
        if name not in seen:
            seen.add(name)
            yield name


def _chain(names: list[str], value: str) -> list[Fact]:
    """The first name is given the value, and each later name the one before it."""
    return [Fact(f"{name} =", source) for name, source in zip(names, [value, *names], strict=False)]


def _interleave(groups: list[list[Fact]], rng: random.Random) -> list[Fact]:
    """All the facts in a random order that keeps each group's own order."""
    order = [index for index, group in enumerate(groups) for _ in group]
    rng.shuffle(order)
    remaining = [iter(group) for group in groups]
    return [next(remaining[index]) for index in order]


def _evenly(items: list[Any], count: int, rng: random.Random) -> list[Any]:
    """`count` distinct items: one at random from each of that many runs of neighbours."""
    bounds = [len(items) * part // count for part in range(count + 1)]
    return [items[rng.randrange(start, end)] for start, end in pairwise(bounds)]


def _excerpt(documents: list[Document], first: int, tokenizer: Any, length: int, rng: random.Random) -> list[int]:
    """`length` tokens from a random place in the document `first`.

    If that is short, they start in a random document and run on into the next ones, so that contexts overlap little.
    """
    ids: list[int] = []
    characters = _CHARACTERS_PER_TOKEN * length
    if len(documents[first % len(documents)].text) < _SHORT * length:
        first = rng.randrange(len(documents))
    for offset in range(len(documents)):
        text = documents[(first + offset) % len(documents)].text
        start = rng.randrange(max(1, len(text) - characters))
        ids += encode(tokenizer, text[start : start + characters] + "\n\n")
        if len(ids) >= length:
            start = rng.randrange(len(ids) - length + 1)
            return ids[start : start + length]
    raise ValueError(f"The corpus has {len(ids)} tokens, and a context needs {length}. Give more, or lower tokens.")


def _splits_a_word(ids: list[int], place: int, tokenizer: Any) -> bool:
    """Whether a cut before `ids[place]` falls inside a word, or inside a character."""
    before = decode(tokenizer, ids[place - 1 : place])
    after = decode(tokenizer, ids[place - 1 : place + 1])[len(before) :]
    return before.endswith("\N{REPLACEMENT CHARACTER}") or (before[-1:].isalnum() and after[:1].isalnum())


def _next_break(ids: list[int], place: int, tokenizer: Any) -> int:
    """The next place where a sentence or a line ends if one is near, or else where a word ends."""
    near = range(max(1, place), min(len(ids), place + _REACH))
    between_words = [cut for cut in near if not _splits_a_word(ids, cut, tokenizer)]
    ends = [cut for cut in between_words if decode(tokenizer, ids[cut - 1 : cut]).endswith((".", "?", "!", "\n"))]
    return (ends or between_words or [place])[0]
