"""The census's prompts: documents in buckets by length, interleaved with controls, which are random tokens.

Unlike the paper, which buckets its corpus once with Qwen's tokeniser, we use the measured model's. The first documents
fill each bucket.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvcompress.experiments.corpus import Document, distinct

SHORTEST_PROMPT = 2  # tokens: one key has no radius, and no smaller coreset


@dataclass(frozen=True)
class Prompt:
    name: str
    length: int  # its bucket
    document: Document | None  # None for a control
    skipped: str = ""  # why the census leaves it out

    def ids(self, tokenizer: Any, length: int, vocabulary: int) -> list[int]:
        """Tokenise on demand, so that a large corpus is never held as tokens. `vocabulary` is the model's."""
        if self.document is None:
            ordinary = np.setdiff1d(np.arange(min(len(tokenizer), vocabulary)), tokenizer.all_special_ids)
            return np.random.default_rng(list(self.name.encode())).choice(ordinary, length).tolist()
        return _encode(self.document, tokenizer, length)


def fills(tokens: int, length: int) -> bool:
    """The paper's rule for filing a prompt under a length: it has nine tenths of it."""
    return 10 * tokens >= 9 * length


def _encode(document: Document, tokenizer: Any, length: int) -> list[int]:
    return list(tokenizer.encode(document.text[: 32 * length], verbose=False, split_special_tokens=True))[:length]


def bucket_prompts(
    documents: Sequence[Document], tokenizer: Any, lengths: Sequence[int], per_length: int, controls: int
) -> list[Prompt]:
    """File each document under the longest length that it fills to nine tenths.

    Any prefix of the result holds the lengths and the controls in proportion. Documents with no place come last.
    """
    buckets: dict[int, list[Prompt]] = {length: [] for length in sorted(lengths)}
    unplaced = []
    tokens = {}
    originals = {document.name for document in distinct(documents)}
    for document in documents:
        ids = _encode(document, tokenizer, max(lengths))
        tokens[document.name] = len(ids)
        length = max((length for length in lengths if fills(len(ids), length)), default=0)
        if document.name not in originals:
            unplaced.append(Prompt(document.name, 0, document, "it repeats an earlier document"))
        elif not length:
            reason = f"its {len(ids)} tokens fill under nine tenths of {min(lengths)}"
            unplaced.append(Prompt(document.name, 0, document, reason))
        elif len(buckets[length]) == per_length:
            unplaced.append(Prompt(document.name, 0, document, f"the {length}-token bucket is full"))
        else:
            _check_natural(ids, len(tokenizer), document.name)
            reason = f"its {len(ids)} tokens are under the floor of {min(lengths)}" if len(ids) < min(lengths) else ""
            buckets[length].append(Prompt(document.name, length, document, reason))

    used = [length for length, bucket in buckets.items() if bucket]
    if all(prompt.skipped for bucket in buckets.values() for prompt in bucket):
        floor = min(lengths)
        longest = max(tokens.values())
        if longest < floor:
            setting = f", or set lengths={longest}" if longest >= SHORTEST_PROMPT else ""
            raise ValueError(f"No document has {floor} tokens: the longest has {longest}. Give longer ones{setting}.")
        # Documents just under the floor have taken every place.
        long_ones_first = sorted(documents, key=lambda document: tokens[document.name] < floor)
        return bucket_prompts(long_ones_first, tokenizer, lengths, per_length, controls)
    random = [Prompt(f"random tokens {index}", used[index % len(used)], None) for index in range(controls)]
    return _interleaved([*buckets.values(), random]) + unplaced


def _check_natural(ids: Sequence[int], vocabulary: int, name: str) -> None:
    """Gate: two tokens of a natural text match about once in 100 tries; random ones, once in a vocabulary."""
    if len(ids) >= 256:
        matches = sum(count * (count - 1) for count in Counter(ids).values()) / (len(ids) * (len(ids) - 1))
        if matches < max(2 / vocabulary, 0.002):
            raise ValueError(
                f"{name} looks like random tokens, where natural text was meant. Take it out of the corpus."
            )


def _interleaved(groups: list[list[Prompt]]) -> list[Prompt]:
    """Merge the groups so that each is spread evenly over the result."""
    placed = []
    for group in groups:
        for index, prompt in enumerate(group):
            placed.append(((index + 0.5) / len(group), prompt))
    placed.sort(key=lambda item: item[0])
    return [prompt for _, prompt in placed]
