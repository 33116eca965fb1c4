"""What each route does with a reply."""

import json
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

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
    # In ASCII, since some clients also end a line at Unicode's own line separators.
    name = f"event: {event['type']}\n" if "type" in event else ""
    return f"{name}data: {json.dumps(event, separators=(',', ':'))}\n\n"


def usage(outcome: Outcome) -> Json:
    """As chats and text completions give it."""
    return {
        "prompt_tokens": outcome.prompt_tokens,
        "completion_tokens": outcome.generated_tokens,
        "total_tokens": outcome.prompt_tokens + outcome.generated_tokens,
        "prompt_tokens_details": {"cached_tokens": outcome.cached_tokens},
        "completion_tokens_details": {"reasoning_tokens": outcome.reasoning_tokens},
    }
