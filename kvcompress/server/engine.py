"""The queue, and the one thread that runs the model."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase, StoppingCriteriaList

from kvcompress.server.errors import ApiError, unexpected
from kvcompress.server.metrics import Metrics
from kvcompress.server.planning import Plan
from kvcompress.server.reply import Piece, Reply

LONGEST_RETRY_SECONDS = 60

logger = logging.getLogger(__name__)


class Job:
    """A request in the engine. It is also the streamer of its own `generate()`.

    `results` gets the reply's pieces, if the request streams, and then the finished reply or an error.
    """

    def __init__(self, plan: Plan, streams: bool) -> None:
        self.plan = plan
        self.streams = streams
        self.results: asyncio.Queue[Piece | Reply | ApiError] = asyncio.Queue()
        self.is_cancelled = False
        self.queued_at = time.monotonic()
        self.first_token_at: float | None = None
        self._loop = asyncio.get_running_loop()
        self._has_seen_prompt = False
        self._pieces_sent = 0

    def put(self, tokens: Tensor) -> None:
        if not self._has_seen_prompt:
            self._has_seen_prompt = True
            return
        self.first_token_at = self.first_token_at or time.monotonic()
        for token in tokens.flatten().tolist():
            self.plan.reply.add(token)
        self.send_new_pieces()

    def end(self) -> None:
        """Do nothing. transformers calls this on every streamer."""

    def is_over(self, input_ids: Tensor, *_: Any, **__: Any) -> Tensor:
        """The stopping criterion of `generate()`."""
        return input_ids.new_full((1,), self.is_cancelled or self.plan.reply.has_stopped, dtype=torch.bool)

    def send_new_pieces(self) -> None:
        if self.streams:
            for piece in self.plan.reply.pieces[self._pieces_sent :]:
                self.on_event_loop(self.results.put_nowait, piece)
                self._pieces_sent += 1

    def on_event_loop(self, function: Callable[..., Any], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the server has been stopped
            self._loop.call_soon_threadsafe(function, *arguments)


class Engine:
    """Runs one job at a time, while at most `max_queue` others wait. `enable` must have been called on the model."""

    def __init__(
        self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, max_queue: int, metrics: Metrics
    ) -> None:
        self.model = model
        self.tokenizer = tokenizer
        self.max_queue = max_queue
        self.metrics = metrics
        self.thread = ThreadPoolExecutor(1, "model")
        self.jobs: set[Job] = set()  # running or waiting; only the event loop changes it
        self._running: Job | None = None
        self._last_seconds = 0.0
        metrics.running.set_function(lambda: self._running is not None)
        metrics.waiting.set_function(lambda: len(self.jobs - {self._running}))
        metrics.queue_limit.set(max_queue)

    def check_room(self) -> None:
        """Refuse a request if the queue is full. The client is told to wait for as long as the last job took."""
        if len(self.jobs) > self.max_queue:
            self.metrics.rejected.inc()
            seconds = min(math.floor(self._last_seconds) + 1, LONGEST_RETRY_SECONDS)
            message = f"The queue is full, with {self.max_queue} requests. Try again later, or raise --max-queue."
            headers = {"Retry-After": str(seconds), "Connection": "close"}  # an idle connection holds a file open
            raise ApiError(message, status=429, code="queue_full", headers=headers)

    def submit(self, plan: Plan, streams: bool) -> Job:
        self.check_room()
        job = Job(plan, streams)
        self.jobs.add(job)
        self.thread.submit(self._run, job)
        return job

    def cancel(self, job: Job) -> None:
        """A running job stops at its next token, so a prompt that is being prefilled is still stored."""
        job.is_cancelled = True
        self.jobs.discard(job)

    def _run(self, job: Job) -> None:
        if job.is_cancelled:
            return
        self._running = job
        start = time.monotonic()
        result: Reply | ApiError
        try:
            result = self._generate(job)
        except Exception as error:
            self.metrics.failed.inc()
            result = _explained(error)
        self._last_seconds = time.monotonic() - start
        self._running = None
        job.on_event_loop(self.jobs.discard, job)
        job.on_event_loop(job.results.put_nowait, result)

    def _generate(self, job: Job) -> Reply:
        plan = job.plan
        is_offloaded = self.model.device.type == "meta"  # accelerate's hooks then move the ids
        ids = torch.tensor([plan.ids], device="cpu" if is_offloaded else self.model.device)
        torch.manual_seed(plan.seed)
        output = self.model.generate(
            input_ids=ids,
            attention_mask=torch.ones_like(ids),
            tokenizer=self.tokenizer,
            streamer=job,
            stopping_criteria=StoppingCriteriaList([job.is_over]),
            num_beams=1,
            num_return_sequences=1,
            return_dict_in_generate=True,
            **plan.options,
        )
        cache = output.cache
        plan.reply.cached_tokens = cache.state.reused_tokens
        plan.reply.finish()
        job.send_new_pieces()
        self.metrics.count(plan.reply, cache, (job.first_token_at or time.monotonic()) - job.queued_at)
        return plan.reply


def _explained(error: Exception) -> ApiError:
    if isinstance(error, ValueError):  # that is how transformers and the cache refuse an argument
        return ApiError(str(error))
    logger.error("A request failed.", exc_info=error)
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        message = "The server ran out of memory. Shorten the request, or lower --memory or --max-memory."
        return ApiError(message, status=503, code="out_of_memory")
    return unexpected(error)
