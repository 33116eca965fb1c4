"""What depends on a text's language: the wording of a request, and the articles that F1 ignores.

English, German and Chinese texts get instructions in their own language. Others are asked in English to answer in
their own. The language is chosen for a whole file, so a file should have only one.
"""

import re
from dataclasses import dataclass, replace

from kvcompress.experiments.metrics import ENGLISH_ARTICLES, HAN, KANA, count_words

_LEAST_SHARE = 0.08  # A text is in a language if at least this share of its words are that language's commonest.


@dataclass(frozen=True)
class Language:
    ask: str  # This comes before each question.
    summarise: str
    rule: str  # A system prompt, with a place for the word that each reply must begin with.
    noted: str  # The assistant's reply to a passage in a chat.
    space: str = " "  # This goes between `ask` and the question.
    articles: tuple[str, ...] = ()
    commonest: tuple[str, ...] = ()


_ENGLISH = Language(
    ask="Answer from the text above, in a few words and not in a sentence.\nQuestion:",
    summarise="Summarise the text above in one paragraph.",
    rule="Begin every reply with the word {} and a colon.",
    noted="Noted.",
    articles=ENGLISH_ARTICLES,
    commonest=("the", "of", "and", "to", "is", "that", "with", "it"),
)
LANGUAGES = {
    "en": _ENGLISH,
    "de": Language(
        ask="Antworte anhand des Textes oben, in wenigen Worten und nicht in einem Satz.\nFrage:",
        summarise="Fasse den Text oben in einem Absatz zusammen.",
        rule="Beginne jede Antwort mit dem Wort {} und einem Doppelpunkt.",
        noted="Verstanden.",
        articles=("der", "die", "das", "des", "dem", "den", "ein", "eine", "einer", "eines", "einem", "einen"),
        commonest=("der", "die", "das", "dem", "und", "von", "zu", "mit", "ist", "ein", "eine", "sich", "nicht"),
    ),
    "zh": Language(
        ask="请根据上文用几个词回答，不要写完整的句子。\n问题：",  # noqa: RUF001
        summarise="请用一段话概括上文。",
        rule="每次回答都必须以单词 {} 和一个冒号开头。",
        noted="好的。",
        space="",
    ),
    "other": replace(
        _ENGLISH,
        ask="Answer from the text above, in its language, in a few words and not in a sentence.\nQuestion:",
        summarise="Summarise the text above in one paragraph, in its language.",
        articles=(),
        commonest=(),
    ),
}


def language_of(text: str) -> str:
    """Guess the text's language, as a key of `LANGUAGES`."""
    words = count_words(text)
    han = len(re.findall(f"[{HAN}]", text))
    kana = len(re.findall(f"[{KANA}]", text))
    if han > words.total() / 2 and kana < han / 10:
        return "zh"
    hits = {name: sum(words[word] for word in language.commonest) for name, language in LANGUAGES.items()}
    likeliest = max(hits, key=hits.__getitem__)
    return likeliest if hits[likeliest] > _LEAST_SHARE * words.total() else "other"
