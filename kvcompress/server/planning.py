"""Turning a validated request into all that the engine needs. A bad request is refused here, before it is queued."""

import math
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from transformers import LogitsProcessorList, PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.hf.models import position_limit
from kvcompress.server.errors import ApiError
from kvcompress.server.prompts.prompter import Prompt, Prompter
from kvcompress.server.protocol.fields import Request
from kvcompress.server.replies.readers import TextReader
from kvcompress.server.replies.reply import Reply
from kvcompress.server.replies.stop_strings import StopStrings
from kvcompress.server.sampling import Penalties, sampling_options

DEFAULT_MAX_TOKENS = 1024
CONTEXT_TOKENS = 8  # the prompt's last tokens are decoded with the answer; a character takes fewer than this


@dataclass(frozen=True)
class Plan:
    ids: list[int]
    options: dict[str, Any]  # the arguments of `generate()`
    seed: int
    reply: Reply


class Planner:
    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        self.prompter = Prompter(tokenizer, model.config)
        self.defaults = model.generation_config
        self.positions = position_limit(model)
        self.vocabulary = model.config.get_text_config().vocab_size
        self.added_tokens = tokenizer.added_tokens_decoder

    def plan(self, request: Request) -> Plan:
        prompt = request.tokenise(self.prompter)
        self._check_prompt(prompt.ids, request.prompt_field)
        self._check_ids(request.logit_bias, "logit_bias")
        self._check_ids(request.stop_token_ids, "stop_token_ids")
        self._check_ids(request.generation_config.eos_token_id or [], "generation_config.eos_token_id")
        reply = self._reply(request, prompt)
        # Without a new seed, an earlier request's would decide this answer.
        seed = secrets.randbits(63) if request.seed is None else request.seed
        return Plan(prompt.ids, self._options(request, prompt, reply), seed, reply)

    def _reply(self, request: Request, prompt: Prompt) -> Reply:
        stops = request.stop or request.generation_config.stop_strings or []
        context = [] if prompt.is_chat else prompt.ids[-CONTEXT_TOKENS:]
        return Reply(
            prompt.markup_reader or TextReader(self.tokenizer, context, request.skip_special_tokens),
            StopStrings(stops, request.include_stop_str_in_output),
            end_ids={*self._end_of_text(request), *request.stop_token_ids, *self._named_in(stops, prompt)},
            max_tokens=self._max_tokens(request, len(prompt.ids)),
            ends_at_first_call=prompt.ends_at_first_call,
        )

    def _options(self, request: Request, prompt: Prompt, reply: Reply) -> dict[str, Any]:
        options = sampling_options(request, self.defaults)
        options |= {"max_new_tokens": reply.max_tokens, "eos_token_id": sorted(reply.end_ids) or None}
        if fewest := request.min_tokens or request.generation_config.min_new_tokens:
            options["min_new_tokens"] = min(fewest, reply.max_tokens)
        bias = request.logit_bias | {number: -math.inf for number in prompt.banned_ids if number < self.vocabulary}
        if bias or request.frequency_penalty or request.presence_penalty:
            penalties = Penalties(len(prompt.ids), bias, request.frequency_penalty, request.presence_penalty)
            options["logits_processor"] = LogitsProcessorList([penalties])
        return options

    def _end_of_text(self, request: Request) -> list[int]:
        ids = request.generation_config.eos_token_id or self.defaults.eos_token_id
        if request.ignore_eos or ids is None:
            return []
        return [ids] if isinstance(ids, int) else list(ids)

    def _named_in(self, stops: list[str], prompt: Prompt) -> list[int]:
        """The added tokens that the stop strings name. They never show in the text, so they must stop by their ids."""
        return [
            number
            for number, token in self.added_tokens.items()
            for stop in stops
            if (token.special and token.content in stop)
            or (prompt.markup_reader is not None and token.content == stop and not stop.isspace())
        ]

    def _max_tokens(self, request: Request, prompt_length: int) -> int:
        """The limit under whichever name the request gave it, cut to the positions that the model has left."""
        default = max(self.defaults.max_new_tokens or 0, DEFAULT_MAX_TOKENS)
        wanted = request.max_completion_tokens or request.max_output_tokens or request.max_tokens
        wanted = wanted or request.n_predict or request.generation_config.max_new_tokens or default
        if self.positions is None:
            return default if wanted == -1 else wanted
        room = self.positions - prompt_length
        return room if wanted == -1 else min(wanted, room)

    def _check_prompt(self, ids: list[int], field: str) -> None:
        if not ids:
            raise ApiError("The prompt is empty. Give some text.", field)
        if self.positions is not None and len(ids) >= self.positions:
            message = f"The prompt has {len(ids)} tokens, but the model takes at most {self.positions}"
            raise ApiError(f"{message}, prompt and answer together. Shorten it.", field, code="context_length_exceeded")
        self._check_ids(ids, field)

    def _check_ids(self, ids: Iterable[int], field: str) -> None:
        """Refuse ids outside the vocabulary, because on a GPU they would break every later request too."""
        for number in ids:
            if not 0 <= number < self.vocabulary:
                message = f"The request has the token {number} in {field}, but this model's ids run from 0"
                raise ApiError(f"{message} to {self.vocabulary - 1}. Use this model's tokenizer.", field)
