"""The server's parts, put together as `transformers serve` does."""

import socket

import uvicorn
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from transformers.cli.serving.model_manager import ModelManager
from transformers.cli.serving.server import build_server
from transformers.cli.serving.utils import GenerationState

from kvcompress.hf.loading import DEFAULT_HUB_ID
from kvcompress.serving.server.gate import Gate, refuse
from kvcompress.serving.server.handlers import Chats, Completions, Responses
from kvcompress.serving.server.loader import CompressingLoader

BODY_BYTES_A_POSITION = 32  # far more than a token takes in JSON
SMALLEST_BODY_LIMIT = 2**18
LARGEST_BODY_LIMIT = 2**25


class Server:
    """Starts the model's process, and waits until the model is loaded."""

    def __init__(self, loader: CompressingLoader, api_key: str | None) -> None:
        self.model_name = loader.name or DEFAULT_HUB_ID
        state = GenerationState()
        try:
            self.manager = ModelManager(loader, state, force_model=self.model_name)
        except RuntimeError as error:  # as which any error of the model's process arrives
            raise ValueError(f"Could not load {self.model_name}. {error}") from None
        template_options = {"sanitize_control_tokens": True}
        app = build_server(
            self.manager,
            chat_handler=Chats(self.manager, state, template_options),
            completion_handler=Completions(self.manager, state),
            response_handler=Responses(self.manager, state, template_options),
            transcription_handler=None,
            systemone_handler=None,
        )
        for kind in (ValueError, HTTPException, RequestValidationError):
            app.add_exception_handler(kind, refuse)
        positions = state.context_length(self.manager.get_engine(None).model_config)
        self.app = Gate(app, api_key, _body_limit(positions))

    def run(self, listener: socket.socket) -> None:
        """Answer requests until a signal comes, or the model's process dies."""

        async def stop_if_dead() -> None:
            if self.manager.is_dead:
                server.should_exit = True

        server = uvicorn.Server(uvicorn.Config(self.app, ws="none", callback_notify=stop_if_dead, timeout_notify=1))
        server.run(sockets=[listener])
        if self.manager.is_dead:
            raise ChildProcessError("The model's process died, perhaps for lack of memory. Start the server again.")


def _body_limit(positions: int | None) -> int:
    if positions is None:
        return LARGEST_BODY_LIMIT
    return min(max(positions * BODY_BYTES_A_POSITION, SMALLEST_BODY_LIMIT), LARGEST_BODY_LIMIT)
