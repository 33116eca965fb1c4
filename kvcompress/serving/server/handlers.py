"""transformers' request handlers, with a check of each request, and an answer that fits the model's positions."""

import json
import secrets
from inspect import signature
from typing import Any, ClassVar

from jinja2 import TemplateError
from transformers import GenerationConfig, PreTrainedTokenizerBase
from transformers.cli.serving.chat_completion import ChatCompletionHandler
from transformers.cli.serving.completion import CompletionHandler
from transformers.cli.serving.response import ResponseHandler
from transformers.cli.serving.utils import BaseHandler, prompt_length

from kvcompress.serving.server import fields

LOWEST_TEMPERATURE = 1e-5  # below it, decoding is greedy, since the scaled logits could overflow
_TEXT_PARTS = ("text", "input_text", "output_text")
_NOT_TEMPLATE_OPTIONS = set(signature(PreTrainedTokenizerBase.apply_chat_template).parameters) - {"documents"}


class Checked(BaseHandler):
    """A `ValueError` becomes a response with status 400."""

    assumed: ClassVar[dict[str, Any]]

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Any:
        try:
            _check_template_options(body)
            return await super().handle_request(fields.checked(body, self.assumed), request_id)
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

    def _build_generation_kwargs(self, body: dict[str, Any], defaults: GenerationConfig) -> dict[str, Any]:
        """transformers ignores a request's temperature unless the checkpoint samples by default."""
        settings = super()._build_generation_kwargs(body, defaults)
        requested = json.loads(body.get("generation_config") or "{}")
        temperature = body.get("temperature", requested.get("temperature"))
        if temperature is not None:
            settings["do_sample"] = temperature >= LOWEST_TEMPERATURE and requested.get("do_sample", True)
        settings.setdefault("seed", secrets.randbits(63))  # or an earlier request's seed would decide this answer
        return settings

    def _check_prompt_length(self, engine: Any, inputs: dict[str, Any]) -> None:
        """transformers' own message names an option that this server lacks."""
        positions = self.generation_state.context_length(engine.model_config)
        length = prompt_length(inputs)
        if positions is not None and length >= positions:
            raise ValueError(
                f"The prompt has {length} tokens, but the model takes at most {positions}, prompt and answer together. "
                "Shorten it."
            )

    def _log_request(
        self, request_id: str, engine: Any, inputs: dict[str, Any], settings: dict[str, Any], *others: Any
    ) -> None:
        """Ends the answer at the model's last position. Of the steps that all routes share, only this sees both."""
        positions = self.generation_state.context_length(engine.model_config)
        if positions is not None:
            settings["max_new_tokens"] = min(settings["max_new_tokens"], positions - prompt_length(inputs))
        super()._log_request(request_id, engine, inputs, settings, *others)


class Chats(Checked, ChatCompletionHandler):
    assumed = fields.ASSUMED_IN_CHATS


class Completions(Checked, CompletionHandler):
    assumed = fields.ASSUMED_IN_COMPLETIONS


class Responses(Checked, ResponseHandler):
    assumed = fields.ASSUMED_IN_RESPONSES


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
