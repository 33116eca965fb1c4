"""Turning a validated request into all that the engine needs. A bad request is refused here, before it is queued."""

import math
import secrets
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from transformers import (
    GenerationConfig,
    LogitsProcessor,
    LogitsProcessorList,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from kvcompress.cache.chat_text import encode
from kvcompress.cache.hf.models import position_limit
from kvcompress.server.chat_template import ChatTemplate, Conversation, Turn
from kvcompress.server.errors import ApiError
from kvcompress.server.markup import Markup, MarkupReader
from kvcompress.server.protocol.conversation import ConversationRequest
from kvcompress.server.protocol.fields import CompletionRequest, Request, Sampling
from kvcompress.server.reply import Reply, StopStrings, TextReader

DEFAULT_MAX_TOKENS = 1024
CONTEXT_TOKENS = 8  # the prompt's last tokens are decoded with the answer; a character takes fewer than this
LOWEST_TEMPERATURE = 1e-5  # below it, decoding is greedy, since the scaled logits could overflow
_ONLY_FOR_SAMPLING = ("temperature", "top_k", "top_p", "min_p", "typical_p")
_NO_CALLS = Turn("tool_choice", "system", "Do not call a tool in your next reply. Answer in plain text.")


@dataclass(frozen=True)
class Plan:
    ids: list[int]
    options: dict[str, Any]  # the arguments of `generate()`
    seed: int
    reply: Reply


class Planner:
    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        self.template = None if tokenizer.chat_template is None else ChatTemplate(tokenizer)
        self.markup = Markup(tokenizer, model.config)
        self.defaults = model.generation_config
        self.positions = position_limit(model)
        self.vocabulary = model.config.get_text_config().vocab_size
        self.added_tokens = tokenizer.added_tokens_decoder

    def plan(self, request: Request) -> Plan:
        if isinstance(request, ConversationRequest):
            ids, reader = self._tokenise_chat(request)
            banned_ids = self.markup.call_openers if request.tool_choice == "none" else []
            ends_at_first_call = not request.parallel_tool_calls
        else:
            assert isinstance(request, CompletionRequest)
            ids, reader = self._tokenise_text(request)
            banned_ids = []
            ends_at_first_call = False
        self._check_prompt(ids, request.prompt_field)
        self._check_ids(request.logit_bias, "logit_bias")
        self._check_ids(request.stop_token_ids, "stop_token_ids")
        self._check_ids(request.generation_config.eos_token_id or [], "generation_config.eos_token_id")
        stops = request.stop or request.generation_config.stop_strings or []
        reply = Reply(
            reader,
            StopStrings(stops, request.include_stop_str_in_output),
            end_ids={*self._end_of_text(request), *request.stop_token_ids, *self._named_in(stops, reader)},
            max_tokens=self._max_tokens(request, len(ids)),
            prompt_tokens=len(ids),
            ends_at_first_call=ends_at_first_call,
        )
        # Without a new seed, an earlier request's would decide this answer.
        seed = secrets.randbits(63) if request.seed is None else request.seed
        return Plan(ids, self._options(request, reply, banned_ids), seed, reply)

    def _tokenise_text(self, request: CompletionRequest) -> tuple[list[int], TextReader]:
        """A text completion's client applies the template itself, so typed control tokens are obeyed."""
        if isinstance(request.prompt, list):
            ids = request.prompt
        else:
            ids = self.tokenizer.encode(request.prompt, add_special_tokens=request.add_special_tokens, verbose=False)
        return ids, TextReader(self.tokenizer, ids[-CONTEXT_TOKENS:], request.skip_special_tokens)

    def _tokenise_chat(self, request: ConversationRequest) -> tuple[list[int], TextReader]:
        conversation = request.conversation()
        if self.template is None:
            raise ApiError("This model has no chat template. Send a prompt to /v1/completions.", request.prompt_field)
        if conversation.tools and request.tool_choice == "none":
            text = self._render_unusable_tools(self.template, conversation, request.prompt_field)
            conversation = replace(conversation, tools=[])  # so nothing in the reply is read as a call
        else:
            text = self.template.render(conversation, request.prompt_field)
        if conversation.tools and not self.markup.has_calls:
            raise ApiError(
                "This server cannot tell this model's tool calls from its text. "
                "Drop the tools, or give the model's tokenizer a `response_template`.",
                "tools",
            )
        ids = encode(self.tokenizer, text)
        begun = conversation.turns[-1].content if conversation.continues else ""
        reader = self.markup.reader(ids, begun, conversation.tools)
        return ids, reader or TextReader(self.tokenizer, skip_special_tokens=request.skip_special_tokens)

    def _render_unusable_tools(self, template: ChatTemplate, conversation: Conversation, field: str) -> str:
        """Keep the tools in the prompt, so that it starts as the chat's other turns do.

        If no ban can keep the model from a call, the end of the prompt tells it not to make one. Tools that the other
        turns could not have had are left out.
        """
        if self.markup.has_calls:
            needs_telling = conversation.opens_a_turn and not self.markup.can_ban_calls
            turns = [*conversation.turns, _NO_CALLS] if needs_telling else conversation.turns
            with suppress(ApiError):
                return template.render(replace(conversation, turns=turns), field)
        return template.render(replace(conversation, tools=[]), field)

    def _options(self, request: Request, reply: Reply, banned_ids: list[int]) -> dict[str, Any]:
        options = _sampling_options(request, self.defaults)
        options |= {"max_new_tokens": reply.max_tokens, "eos_token_id": sorted(reply.end_ids) or None}
        options |= {"cache_salt": request.cache_salt, "cache_prompt": request.uses_prefix_cache}
        if fewest := request.min_tokens or request.generation_config.min_new_tokens:
            options["min_new_tokens"] = min(fewest, reply.max_tokens)
        bias = request.logit_bias | {number: -math.inf for number in banned_ids if number < self.vocabulary}
        if bias or request.frequency_penalty or request.presence_penalty:
            penalties = Penalties(reply.prompt_tokens, bias, request.frequency_penalty, request.presence_penalty)
            options["logits_processor"] = LogitsProcessorList([penalties])
        return options

    def _end_of_text(self, request: Request) -> list[int]:
        ids = request.generation_config.eos_token_id or self.defaults.eos_token_id
        if request.ignore_eos or ids is None:
            return []
        return [ids] if isinstance(ids, int) else list(ids)

    def _named_in(self, stops: list[str], reader: TextReader) -> list[int]:
        """The added tokens that the stop strings name. They never show in the text, so they must stop by their ids."""
        return [
            number
            for number, token in self.added_tokens.items()
            for stop in stops
            if (token.special and token.content in stop)
            or (isinstance(reader, MarkupReader) and token.content == stop and not stop.isspace())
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


def _sampling_options(request: Request, defaults: GenerationConfig) -> dict[str, Any]:
    """A request's own field overrides its `generation_config`, which overrides the checkpoint's `defaults`."""
    settings = request.generation_config
    options = settings.model_dump(include=set(Sampling.model_fields), exclude_none=True)
    if request.repeat_penalty is not None:
        options["repetition_penalty"] = request.repeat_penalty
    options |= request.model_dump(include=set(Sampling.model_fields), exclude_none=True)
    if options.get("top_k") == -1:
        options["top_k"] = 0

    if "temperature" in options:
        samples = options["temperature"] >= LOWEST_TEMPERATURE and settings.do_sample is not False
    else:
        samples = bool(defaults.do_sample if settings.do_sample is None else settings.do_sample)
    if not samples:
        options = {name: value for name, value in options.items() if name not in _ONLY_FOR_SAMPLING}
    return options | {"do_sample": samples}


class Penalties(LogitsProcessor):
    """OpenAI's additions to the logits: a bias for chosen tokens, and penalties on tokens that the answer repeats."""

    def __init__(self, prompt_length: int, bias: dict[int, float], frequency: float, presence: float) -> None:
        self.prompt_length = prompt_length
        self.biased_ids = torch.tensor(list(bias), dtype=torch.long)
        self.biases = torch.tensor(list(bias.values()))
        self.frequency = frequency
        self.presence = presence

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """Adjust `scores [1, V]`, given the prompt and the answer so far as `input_ids [1, T]`."""
        answer = input_ids[:, self.prompt_length :]
        counts = torch.zeros_like(scores).scatter_add_(1, answer, torch.ones_like(answer, dtype=scores.dtype))
        scores = scores - self.frequency * counts - self.presence * (counts > 0)
        return scores.index_add(1, self.biased_ids.to(scores.device), self.biases.to(scores)[None])
