"""Putting the server together, warming it up, and shutting it down."""

import asyncio
import math
import socket
from dataclasses import replace

import torch
import uvicorn
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.cli.serving.utils import CancelOnDisconnect, RequestIdMiddleware

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.enable import enable
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.cache.hf.models import position_limit, restarts_its_recurrence
from kvcompress.cache.prefix_store import PrefixStore
from kvcompress.cache.reuse.identity import trust_weights
from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig
from kvcompress.server.engine import Engine
from kvcompress.server.gate import Gate
from kvcompress.server.metrics import Metrics
from kvcompress.server.planning import Planner
from kvcompress.server.routes import Routes

BODY_BYTES_PER_POSITION = 32  # far more than a token takes in JSON
SMALLEST_BODY_LIMIT = 2**18
LARGEST_BODY_LIMIT = 2**25
LAST_READ_SECONDS = 5  # for clients to read their finished answers, once the server is stopping


class Server(uvicorn.Server):
    """Serves `model` under `name`. `run([listener])` answers requests until a signal comes.

    The model must not change from now on, because the prefix cache identifies it only once.

    A body may have 32 bytes for each of the model's positions, though at least 256 KiB and at most 32 MiB. A larger one
    gets the status 413, and an upload that stalls for 60 seconds gets 408. If a client hangs up, its generation stops,
    but its prompt is still prefilled to the end and stored.
    """

    def __init__(
        self,
        name: str,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        compression: CompressionConfig,
        store: PrefixStore,
        *,
        max_queue: int,
        api_key: str | None = None,
    ) -> None:
        self.engine = Engine(model, tokenizer, max_queue, Metrics(store))
        self.engine.thread.submit(warm_up, model, compression).result()
        self.store = store
        trust_weights(model)  # or each request would checksum them
        enable(model, compression, store)
        planner = Planner(model, tokenizer)
        routes = Routes(name, planner, self.engine)
        self.gate = Gate(CancelOnDisconnect(routes.app()), api_key, _body_limit(planner.positions))
        app = RequestIdMiddleware(self.gate)
        super().__init__(uvicorn.Config(app, ws="none", timeout_graceful_shutdown=LAST_READ_SECONDS))

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Answer the queued requests and take no more, unless Ctrl-C comes twice. No client can delay the shutdown."""
        self.gate.is_closed = True
        while self.engine.jobs and not self.force_exit:
            await asyncio.sleep(0.1)
        await super().shutdown(sockets)
        if not self.force_exit:  # uvicorn raises the signal again, so Python would not wait for the store's writer
            await asyncio.to_thread(self.store.flush)


def warm_up(model: PreTrainedModel, config: CompressionConfig) -> None:
    """Compress a text, then prefill and decode from it, so that no request waits for kernels to compile or load."""
    config = replace(config, min_tokens=0)
    length = SHORTEST_COMPRESSED + 32
    if length < (position_limit(model) or math.inf):
        ids = torch.arange(length, device=model.device)[None] % model.get_input_embeddings().num_embeddings
        cache = prefill_prompt(model, CompressedCache(model, config), ids[:, :SHORTEST_COMPRESSED])
        if not restarts_its_recurrence(model):
            prefill_prompt(model, cache, ids[:, :-1])
        prefill_prompt(model, cache, ids[:, : cache.get_seq_length() + 1])


def _body_limit(positions: int | None) -> int:
    if positions is None:
        return LARGEST_BODY_LIMIT
    return min(max(positions * BODY_BYTES_PER_POSITION, SMALLEST_BODY_LIMIT), LARGEST_BODY_LIMIT)
