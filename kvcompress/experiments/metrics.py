"""The two measures of a reply's quality: KL divergence from the full KV cache, and F1 against an answer."""

import re
import string
import unicodedata
from collections import Counter

import torch
from torch import Tensor

ENGLISH_ARTICLES = ("a", "an", "the")
HAN = "\u3400-\u9fff\uf900-\ufaff"
KANA = "\u3040-\u30ff"
_WORD = re.compile(f"[{HAN}{KANA}]|[^\\s{HAN}{KANA}]+")  # These scripts have no spaces, so each character counts.


def kl_divergence(full: Tensor, other: Tensor) -> Tensor:
    """KL(full || other) in nats, `[...]`, from logits or log-probabilities `[..., vocabulary]`.

    It is computed in float64, because the rounding error of a float32 softmax is as large as a small divergence.
    """
    device = "cpu" if full.is_mps else full.device  # MPS has no float64.
    full, other = (logits.to(device).double().log_softmax(-1) for logits in (full, other))
    terms = full.exp() * (full - other)
    return terms.masked_fill(full == -torch.inf, 0).sum(-1).clamp(min=0).float()


def f1(reply: str, answer: str, articles: tuple[str, ...] = ENGLISH_ARTICLES) -> float:
    """SQuAD's word overlap between a reply and an answer. It ignores case, punctuation and the `articles`."""
    reply_words, answer_words = count_words(reply, articles), count_words(answer, articles)
    shared = (reply_words & answer_words).total()
    return 2 * shared / (reply_words.total() + answer_words.total()) if shared else 0.0


def count_words(text: str, ignored: tuple[str, ...] = ()) -> Counter[str]:
    text = unicodedata.normalize("NFKC", text).casefold()
    text = "".join(character for character in text if not _is_punctuation(character))
    return Counter(word for word in _WORD.findall(text) if word not in ignored)


def _is_punctuation(character: str) -> bool:
    return character in string.punctuation or unicodedata.category(character).startswith("P")
