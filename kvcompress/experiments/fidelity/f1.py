"""The word-overlap F1 of SQuAD, which LongBench uses for English questions."""

import re
import string
from collections import Counter

_PUNCTUATION = str.maketrans("", "", string.punctuation)


def f1(answer: str, gold: str) -> float:
    answer_words = _words(answer)
    gold_words = _words(gold)
    shared = (answer_words & gold_words).total()
    return 2 * shared / (answer_words.total() + gold_words.total()) if shared else 0.0


def _words(text: str) -> Counter[str]:
    return Counter(re.sub(r"\b(a|an|the)\b", " ", text.lower().translate(_PUNCTUATION)).split())
