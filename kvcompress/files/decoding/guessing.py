"""Guessing a code page from a file's words.

charset-normalizer tells the other scripts apart. Latin code pages differ in too few letters for it, so a reading in
one of those is judged by whether its letters fit the alphabet of some language.
"""

import re
from collections import Counter
from itertools import islice

from kvcompress.files.decoding.code_pages import decodes

# The letters beyond ASCII that each language uses.
_WESTERN = (
    *("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü", "áàâãçéêíóôõúü", "àèéìíòóùú", "àçèéíïòóúü", "áèéëíïóöúü"),
    *("æøåéóòôè", "åäöé", "áðéíóúýþæö", "äöõüšž"),
)
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ")
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": _CENTRAL,
    "cp1254": ("âçğıİîöşûü",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
    "iso8859-2": _CENTRAL,
    "mac-roman": _WESTERN,
    "cp850": _WESTERN,
}
_OTHER_SCRIPTS = [
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("gb18030", "cp950", "cp932", "euc_jp", "cp949"),
]
_PUNCTUATION = "‘’“”–—…·´×\xa0\xad"  # noqa: RUF001 (may stand between two letters)
_SIGNS = "„‚«»‹›•€£¥¢©®™°±÷¼½¾§¶¡¿ºªµ¹²³†‡‰"  # noqa: RUF001 (may stand beside a word)
_IN_NO_WORD = "\u0192\u02c6"  # the florin and a bare circumflex, which Unicode counts as letters
_NEVER_AFTER_A_LETTER = "„‚‹£¥¡¿¼¾§"  # noqa: RUF001
_NEVER_BEFORE_A_LETTER = "¢¹³¼¾ºª"
# charset-normalizer misses these scripts. Each has a pattern that matches more than some share of its characters.
_KANA = (re.compile("[\u3041-\u30fc]"), 0.3)
_HANGUL = (re.compile("[\uac00-\ud7a3]"), 0.9)
# Hebrew's final forms end a word, or begin it in a file that is stored in visual order.
_HEBREW = (re.compile(r"(?!\B[\u05da\u05dd\u05df\u05e3\u05e5]\B)[\u05d0-\u05ea]"), 0.95)
_TELLTALES = {"cp932": _KANA, "euc_jp": _KANA, "cp949": _HANGUL, "cp1255": _HEBREW}
_MOST_WORDS = 2000
_MOST_MISFITS = 0.1  # as a share of the characters beyond ASCII
_CLEAR_LEAD = 3  # in misfits
_FEWEST_BYTES = 64  # beyond ASCII, to tell one other script from another
_FEWEST_DISTINCT_BYTES = 16  # or a word that is repeated would count as a text


def likely_encodings(data: bytes) -> list[str]:
    """The one code page that the words show, or those that they leave open, or none."""
    words = _words(data)
    return _latin(data, words) or _other_script(data, words)


def _words(data: bytes) -> bytes:
    """The first words with bytes beyond ASCII, wherever in the file they are."""
    lines = (line for line in data.splitlines() if not line.isascii())
    words = (word for line in lines for word in line.split() if not word.isascii())
    return b" ".join(islice(words, _MOST_WORDS))


def _latin(data: bytes, words: bytes) -> list[str]:
    readings: dict[str, str] = {}
    misfits = {}
    for encoding, alphabets in _ALPHABETS.items():
        if decodes(words, encoding) and words.decode(encoding) not in readings.values() and decodes(data, encoding):
            readings[encoding] = words.decode(encoding)
            misfits[encoding] = _misplaced(readings[encoding]) + _foreign(readings[encoding], alphabets)
    allowed = _MOST_MISFITS * _beyond_ascii(words)
    fewest = min(misfits.values())
    # Western text borrows names from all its neighbours, so it need not fit one alphabet.
    is_western = "cp1252" in readings and _misplaced(readings["cp1252"]) <= allowed / 2
    if is_western and misfits["cp1252"] == fewest:
        return ["cp1252"]
    fitting = [name for name in misfits if misfits[name] == fewest and fewest <= allowed]
    if is_western and (not fitting or misfits["cp1252"] < fewest + _CLEAR_LEAD):
        return ["cp1252", *fitting]
    has_plain_letters = len(re.findall(rb"[a-z]", words)) > _beyond_ascii(words)  # as the words of Latin text do
    return fitting if has_plain_letters else []


def _foreign(text: str, alphabets: tuple[str, ...]) -> int:
    """How many letters lie outside the alphabet that fits best."""
    letters = Counter(each for each in text if each.isalpha() and not each.isascii() and each not in _SIGNS)
    return min(
        sum(count for letter, count in letters.items() if letter not in alphabet + alphabet.upper())
        for alphabet in alphabets
    )


def _misplaced(text: str) -> int:
    """How many characters stand where no Latin text has them, such as a sign within a word."""
    count = 0
    for before, character, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
        if character.isascii() or character in _PUNCTUATION:
            continue
        if character in _SIGNS:
            count += (
                (before.isalpha() and after.isalpha())
                or (before.isalpha() and character in _NEVER_AFTER_A_LETTER)
                or (after.isalpha() and character in _NEVER_BEFORE_A_LETTER)
            )
        elif character.isalpha() and character not in _IN_NO_WORD:
            is_among_accents = all(each.isalpha() and not each.isascii() for each in (before, after))
            count += is_among_accents or (character.isupper() and before.islower())
        else:
            count += 1
    return count


def _other_script(data: bytes, words: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    is_varied = _beyond_ascii(bytes(set(words))) >= _FEWEST_DISTINCT_BYTES
    is_enough = is_varied and _beyond_ascii(words) >= _FEWEST_BYTES
    for encoding, (telltale, share) in _TELLTALES.items():
        if is_enough and decodes(data, encoding):
            text = words.decode(encoding, "ignore")
            if len(telltale.findall(text)) > share * sum(not each.isascii() for each in text):
                return [encoding]
    found = from_bytes(words, cp_isolation=_OTHER_SCRIPTS, preemptive_behaviour=False, enable_fallback=False)
    matches = [match for match in found if decodes(data, match.encoding)]
    if matches and is_enough and matches[0].coherence > 0:
        return [matches[0].encoding]
    return [match.encoding for match in matches] if len(matches) > 1 else []


def _beyond_ascii(data: bytes) -> int:
    return sum(byte > 127 for byte in data)
