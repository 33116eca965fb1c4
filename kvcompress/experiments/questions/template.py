"""The tokens that a chat template puts around the messages. Thinking is off, and any date is fixed."""

import re
from datetime import date
from typing import Any

from jinja2 import TemplateError

from kvcompress.cache.chat_text import encode

_MARKER = "KVCOMPRESS-MESSAGE"
_TODAY = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1\s*\)""")
_FIXED_DAY = date(2026, 1, 1)


def around_messages(tokenizer: Any, count: int, system: str | None = None) -> list[list[int]]:
    """What comes before each of `count` messages, of the user and the assistant in turn, and after the last."""
    if tokenizer.chat_template is None:
        raise ValueError("The model has no chat template. Use a chat model, or `kvcompress eval tasks`.")
    messages = [] if system is None else [{"role": "system", "content": system}]
    messages += [{"role": ("user", "assistant")[index % 2], "content": _MARKER} for index in range(count)]
    # Some templates print the date, and a run may resume on another day.
    template = _TODAY.sub(lambda call: repr(_FIXED_DAY.strftime(call[2])), tokenizer.get_chat_template())
    try:
        text = tokenizer.apply_chat_template(
            messages, chat_template=template, add_generation_prompt=True, tokenize=False, enable_thinking=False
        )
    except TemplateError as error:
        remedy = "Use another model." if system is None else "Leave rule out of the setting kinds."
        raise ValueError(f"The model's chat template refuses the chat ({error}). {remedy}") from error
    if text.count(_MARKER) != count:
        raise ValueError("The model's chat template alters, drops or repeats messages. Use another model.")
    if system is not None and system not in text:
        raise ValueError("The model's chat template drops the system prompt. Leave rule out of the setting kinds.")
    return [encode(tokenizer, part) for part in text.split(_MARKER)]
