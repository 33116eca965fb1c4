"""Writing a reply in a route's format, whole or as a stream of server-sent events."""

import json
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

from kvcompress.server.errors import ApiError
from kvcompress.server.replies.pieces import Outcome, Piece

Json = dict[str, Any]


class Writer(ABC):
    """Writes one answer: `whole`, or as a stream of events from `start`, `add`, and then `end` or `fail`."""

    def __init__(self, model: str) -> None:
        self.model = model
        self.id = uuid.uuid4().hex
        self.created = int(time.time())

    @abstractmethod
    def whole(self, outcome: Outcome) -> Json: ...

    def start(self) -> Iterator[Json]:
        yield from ()

    @abstractmethod
    def add(self, piece: Piece) -> Iterator[Json]: ...

    @abstractmethod
    def end(self, outcome: Outcome) -> Iterator[Json]: ...

    def fail(self, error: ApiError) -> Iterator[Json]:
        yield error.body()


def server_sent(event: Json) -> str:
    # The data is in ASCII, because some clients also end a line at Unicode's own line separators.
    name = f"event: {event['type']}\n" if "type" in event else ""
    return f"{name}data: {json.dumps(event, separators=(',', ':'))}\n\n"


class ChoicesWriter(Writer):
    """What chats and text completions share: an envelope around one choice, and the usage."""

    id_prefix: str
    chunk_object: str  # the field `object` of a stream's chunks
    last_choice: ClassVar[Json]  # what the chunk with the finish reason holds

    def __init__(self, model: str, streams_usage: bool | None) -> None:
        super().__init__(model)
        self.streams_usage = streams_usage

    def end(self, outcome: Outcome) -> Iterator[Json]:
        yield self.chunk(self.last_choice, outcome.finish_reason)
        if self.streams_usage:
            yield self.chunk({}) | {"choices": [], "usage": usage(outcome)}

    def chunk(self, choice: Json, finish_reason: str | None = None) -> Json:
        choices = [{"index": 0, **choice, "finish_reason": finish_reason}]
        identity = {"id": f"{self.id_prefix}-{self.id}", "created": self.created, "model": self.model}
        return identity | {"object": self.chunk_object, "choices": choices}


def usage(outcome: Outcome) -> Json:
    return {
        "prompt_tokens": outcome.prompt_tokens,
        "completion_tokens": outcome.generated_tokens,
        "total_tokens": outcome.prompt_tokens + outcome.generated_tokens,
        "prompt_tokens_details": {"cached_tokens": outcome.cached_tokens},
        "completion_tokens_details": {"reasoning_tokens": outcome.reasoning_tokens},
    }
