"""`/v1/completions`."""

from collections.abc import Iterator
from typing import Any, ClassVar

from pydantic import field_validator

from kvcompress.server.prompts.prompter import Prompt, Prompter
from kvcompress.server.protocol.fields import Request
from kvcompress.server.protocol.writer import ChoicesWriter, Json, Writer, usage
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
                raise ValueError(f"This server answers one prompt per request. Send these {len(prompt)} one by one.")
            [prompt] = prompt
        is_ids = isinstance(prompt, list) and all(type(item) is int for item in prompt)
        if not (is_ids or isinstance(prompt, str)):
            raise ValueError("It must be a string or a list of token ids.")
        return prompt

    def tokenise(self, prompter: Prompter) -> Prompt:
        return prompter.text(self.prompt, self.add_special_tokens)

    def writer(self, model: str) -> Writer:
        return CompletionWriter(model, self.stream_options.include_usage)


class CompletionWriter(ChoicesWriter):
    id_prefix = "cmpl"
    chunk_object = "text_completion"
    last_choice: ClassVar = {"text": "", "logprobs": None}

    def whole(self, outcome: Outcome) -> Json:
        choice = {"text": outcome.text(Content), "logprobs": None}
        return self.chunk(choice, outcome.finish_reason) | {"usage": usage(outcome)}

    def add(self, piece: Piece) -> Iterator[Json]:
        assert isinstance(piece, Content)  # only a chat's reply is parsed for reasoning and tool calls
        yield self.chunk({"text": piece.text, "logprobs": None})
