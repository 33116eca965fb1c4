"""`/v1/completions`."""

from collections.abc import Iterator
from typing import Any

from pydantic import field_validator

from kvcompress.server.prompts.prompter import Prompt, Prompter
from kvcompress.server.protocol.fields import Request
from kvcompress.server.protocol.writer import Json, Writer, usage
from kvcompress.server.replies.pieces import Content, Outcome, Piece


class CompletionRequest(Request):
    prompt_field = "prompt"

    prompt: str | list[int] = ""
    add_special_tokens: bool = True

    @field_validator("prompt", mode="before")
    @classmethod
    def _one_prompt(cls, prompt: Any) -> Any:
        if isinstance(prompt, list) and prompt and all(isinstance(item, str | list) for item in prompt):
            if len(prompt) > 1:
                raise ValueError(f"This server answers one prompt a request. Send these {len(prompt)} one by one.")
            [prompt] = prompt
        is_ids = isinstance(prompt, list) and all(type(item) is int for item in prompt)
        if not (is_ids or isinstance(prompt, str)):
            raise ValueError("It must be a string or a list of token ids.")
        return prompt

    def read(self, prompter: Prompter) -> Prompt:
        return prompter.text(self.prompt, self.add_special_tokens)

    def writer(self, model: str) -> Writer:
        return CompletionWriter(model, bool(self.stream_options.include_usage))


class CompletionWriter(Writer):
    def __init__(self, model: str, streams_usage: bool) -> None:
        super().__init__(model)
        self.streams_usage = streams_usage

    def whole(self, outcome: Outcome) -> Json:
        return self._completion(outcome.text(Content), outcome.finish_reason) | {"usage": usage(outcome)}

    def add(self, piece: Piece) -> Iterator[Json]:
        assert isinstance(piece, Content)  # no markup is read without a chat template
        yield self._completion(piece.text)

    def end(self, outcome: Outcome) -> Iterator[Json]:
        yield self._completion("", outcome.finish_reason)
        if self.streams_usage:
            yield self._completion("") | {"choices": [], "usage": usage(outcome)}

    def _completion(self, text: str, finish_reason: str | None = None) -> Json:
        identity = {"id": f"cmpl-{self.id}", "object": "text_completion", "created": self.created, "model": self.model}
        return identity | {"choices": [{"index": 0, "text": text, "logprobs": None, "finish_reason": finish_reason}]}
