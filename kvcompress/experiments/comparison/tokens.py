"""Turning a corpus's text into token ids and back, with nothing added or tidied."""

from typing import Any


def encode(tokenizer: Any, text: str, add_special_tokens: bool = False) -> list[int]:
    """The name of a special token is plain text here, because a document may mention one."""
    return tokenizer.encode(text, add_special_tokens=add_special_tokens, split_special_tokens=True, verbose=False)


def decode(tokenizer: Any, ids: list[int], skip_special_tokens: bool = False) -> str:
    return tokenizer.decode(ids, skip_special_tokens=skip_special_tokens, clean_up_tokenization_spaces=False)
