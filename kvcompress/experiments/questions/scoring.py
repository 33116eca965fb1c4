"""One cache's figures on one context. Each is a list with an item for each question.

equal    Whether the reply is the full cache's, token for token.
f1       The word overlap with the best of people's answers. A summary has one only if people saw its whole text.
overlap  The F1 against the full cache's reply.
obeyed   Whether the reply begins with the rule's word, which F1 leaves out.
"""

import re
from collections import defaultdict
from typing import Any

from kvcompress.experiments.comparison.tokens import decode
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.metrics import f1
from kvcompress.experiments.questions.contexts import Context
from kvcompress.experiments.questions.languages import LANGUAGES


def score(tokenizer: Any, context: Context, replies: list[list[int]], full: list[list[int]]) -> Row:
    articles = LANGUAGES[context.language].articles
    row: dict[str, list[Any]] = defaultdict(list)
    for question, ids, full_ids in zip(context.questions, replies, full, strict=True):
        text, full_text = (decode(tokenizer, each, skip_special_tokens=True).strip() for each in (ids, full_ids))
        answer, full_answer = (_after_rule_word(each, context.rule_word) for each in (text, full_text))
        row["replies"].append(text)
        row["f1"].append(max((f1(answer, right, articles) for right in question.answers), default=None))
        row["overlap"].append(1.0 if answer == full_answer else f1(answer, full_answer, articles))
        row["equal"].append(int(ids == full_ids))
        row["kl_tokens"].append(len(full_ids))
        if context.rule_word is not None:
            row["obeyed"].append(int(answer != text))
    return row


def _after_rule_word(text: str, word: str | None) -> str:
    """Strip the word from the start of the text. Case, and marks such as asterisks, do not matter."""
    return text if word is None else re.sub(rf"^\W*{word}(?![a-z])\W*", "", text, flags=re.IGNORECASE)
