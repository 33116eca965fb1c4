"""The census's prompts: documents in buckets by length, interleaved with random-token controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvcompress.experiments.data.corpus import Document
from kvcompress.experiments.paper.gates import check_natural


@dataclass(frozen=True)
class Prompt:
    name: str
    length: int  # its bucket
    document: Document | None  # None for a control
    skipped: str = ""  # why the census leaves it out

    def ids(self, tokenizer: Any, length: int | None = None) -> list[int]:
        """Made on demand, so that a large corpus is never held as tokens."""
        length = length or self.length
        if self.document is None:
            ordinary = np.setdiff1d(np.arange(len(tokenizer)), tokenizer.all_special_ids)
            return np.random.default_rng(list(self.name.encode())).choice(ordinary, length).tolist()
        return _encode(self.document, tokenizer, length)


def _encode(document: Document, tokenizer: Any, length: int) -> list[int]:
    return list(tokenizer.encode(document.text[: 32 * length], verbose=False, split_special_tokens=True))[:length]


def bucket_prompts(
    documents: Sequence[Document], tokenizer: Any, lengths: Sequence[int], per_length: int, controls: int
) -> list[Prompt]:
    """Each document goes under the longest length that it fills to nine tenths.

    Any prefix of the result holds the lengths and the controls in proportion. Documents with no place come last.
    """
    buckets: dict[int, list[Prompt]] = {length: [] for length in sorted(lengths)}
    unplaced = []
    for document in documents:
        ids = _encode(document, tokenizer, max(lengths))
        length = max((length for length in lengths if 10 * len(ids) >= 9 * length), default=0)
        if not length:
            reason = f"its {len(ids)} tokens fill under nine tenths of {min(lengths)}"
            unplaced.append(Prompt(document.name, 0, document, reason))
        elif len(buckets[length]) == per_length:
            unplaced.append(Prompt(document.name, 0, document, f"the {length}-token bucket is full"))
        else:
            check_natural(ids, len(tokenizer), document.name)
            reason = f"its {len(ids)} tokens are under the floor of {min(lengths)}" if len(ids) < min(lengths) else ""
            buckets[length].append(Prompt(document.name, length, document, reason))

    used = [length for length, bucket in buckets.items() if bucket]
    if all(prompt.skipped for bucket in buckets.values() for prompt in bucket):
        raise ValueError(f"No document has {min(lengths)} tokens. Give longer ones, or lower lengths.")
    random = [Prompt(f"random tokens {index}", used[index % len(used)], None) for index in range(controls)]
    return _interleaved([*buckets.values(), random]) + unplaced


def _interleaved(groups: list[list[Prompt]]) -> list[Prompt]:
    """Each group spread evenly over the result."""
    placed = []
    for group in groups:
        for index, prompt in enumerate(group):
            placed.append(((index + 0.5) / len(group), prompt))
    placed.sort(key=lambda item: item[0])
    return [prompt for _, prompt in placed]
