"""transformers' request handlers, less the fields with which a request could reach beyond its own answer."""

import json
from inspect import signature
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase
from transformers.cli.serving.chat_completion import ChatCompletionHandler
from transformers.cli.serving.completion import CompletionHandler
from transformers.cli.serving.response import ResponseHandler
from transformers.cli.serving.utils import BaseHandler

# A request's `generation_config` becomes arguments of `generate()`. Others than these could name code to load, choose
# another cache, or multiply the batch.
SAMPLING_SETTINGS = (
    *("do_sample", "temperature", "top_k", "top_p", "min_p", "typical_p"),
    *("repetition_penalty", "no_repeat_ngram_size", "max_new_tokens", "min_new_tokens", "eos_token_id", "stop_strings"),
)
_TEXT_PARTS = ("text", "input_text", "output_text")
_NOT_TEMPLATE_OPTIONS = set(signature(PreTrainedTokenizerBase.apply_chat_template).parameters) - {"documents"}


class Checked(BaseHandler):
    """A `ValueError` becomes a response with status 400."""

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Any:
        try:
            _check_generation_config(body)
            _check_template_options(body)
            return await super().handle_request(body, request_id)
        except KeyError as error:
            raise ValueError(f"The request lacks the field {error}.") from error
        except (TypeError, AttributeError) as error:  # transformers checks the fields' names, and not their types
            raise ValueError(f"A field of the request has the wrong type: {error}") from error
        except TemplateError as error:
            raise ValueError(f"The chat template refuses these messages: {error}") from error

    def render_messages(self, engine: Any, messages: list[dict[str, Any]], body: dict[str, Any]) -> Any:
        for message in messages:
            _check_text_only(message.get("content"))
        return super().render_messages(engine, messages, body)


class Chats(Checked, ChatCompletionHandler):
    pass


class Completions(Checked, CompletionHandler):
    pass


class Responses(Checked, ResponseHandler):
    pass


def _check_generation_config(body: dict[str, Any]) -> None:
    if body.get("generation_config") is None:
        return
    for name in json.loads(body["generation_config"]).keys():  # noqa: SIM118 (fails unless it is an object)
        if name not in SAMPLING_SETTINGS:
            raise ValueError(f"generation_config cannot set {name!r}. It takes {', '.join(SAMPLING_SETTINGS)}.")


def _check_template_options(body: dict[str, Any]) -> None:
    for name in body.get("chat_template_kwargs") or {}:
        if name in _NOT_TEMPLATE_OPTIONS:
            raise ValueError(f"chat_template_kwargs cannot set {name!r}. It takes the template's own variables.")


def _check_text_only(content: Any) -> None:
    """transformers would drop an image without a word, and answer as if it had seen it."""
    if isinstance(content, list):
        for part in content:
            if part["type"] not in _TEXT_PARTS:
                raise ValueError(f"This server takes only text, and opens no file or address. Drop the {part['type']}.")
