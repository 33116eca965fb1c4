"""A request's tokens from one compression boundary to the next, and what their forward passes record."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.compression.config import CompressionConfig, may_compress, method_of
from kvcompress.compression.host.surprisal import surprisal_of
from kvcompress.compression.phase import Phase
from kvcompress.compression.queries import QueryLog, sample_tokens
from kvcompress.integrations.vllm.boundaries import Boundary
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.prefixes import Prefix
from kvcompress.storage.history import History
from kvcompress.storage.tensors import upload


class Chunk:
    """However vLLM cuts a chunk into steps, it records what a single forward pass would have."""

    def __init__(self, config: CompressionConfig, before: Prefix | None, computed: int, boundary: Boundary) -> None:
        """The first `computed` tokens have no more forward passes, so nothing is recorded for them."""
        self.config = config
        self.boundary = boundary
        self.to_come = boundary.target - boundary.tokens if config.quantises else 0
        method = method_of(config)
        # An answer records nothing, so that its steps can be CUDA graphs. Its compression replays the last tokens.
        records = may_compress(config, boundary.tokens + self.to_come) and not boundary.is_decoding
        self.needs_hidden_states = records and method.rehearses
        self.sampled = np.empty(0, int)  # the positions whose queries compression will need
        if records and (method.needs or config.quantises):
            self.sampled = self._sample(History.empty() if before is None else before.history_outline(), computed)
        self.queries: list[Tensor] = []  # their scaled queries, as one [layers, H, G, m, D] for each step
        self.hidden_states: list[Tensor] = []
        self.failure: str | None = None  # why something could not be recorded

    @property
    def records(self) -> bool:
        return self.needs_hidden_states or len(self.sampled) > 0

    def _sample(self, history: History, start: int) -> np.ndarray:
        count = self.boundary.tokens - start
        to_come = self.boundary.target - history.seen if self.to_come else 0  # the history ends before this chunk
        size = Phase.of(history, 0, to_come).recorded_queries
        blank = History.empty().extended(torch.zeros(1, count, dtype=torch.int16, device="cpu"), None, None)
        return start + np.sort(sample_tokens(blank, count, [size])[0].numpy())

    def take_records(self, host: EngineHost, before: History, ids: Sequence[int]) -> tuple[History, QueryLog]:
        """Return the history with this chunk's `ids`, and its queries. The chunk keeps no tensor."""
        if self.failure is not None:
            raise RuntimeError(self.failure)
        history = before.extended(host.tensor_of(ids)[None], None, None)
        if self.hidden_states and host.output_embedding is not None:
            surprisal = surprisal_of(torch.cat(self.hidden_states), history.ids_in(0), host.output_embedding)
            history.surprisal[0, -len(surprisal) :] = surprisal
        log = QueryLog()
        if self.queries:
            queries = dict(zip(host.indices, torch.cat(self.queries, 3)[:, None], strict=True))
            log = QueryLog(torch.from_numpy(self.sampled)[None], queries, dict(host.softmax))
        self.hidden_states, self.queries = [], []
        return history, log


class ChunkInBatch(NamedTuple):
    """The tokens of a chunk that one step computes."""

    chunk: Chunk
    tokens: slice  # their place in the batch
    sampled: np.ndarray  # the places of those whose queries are recorded

    @classmethod
    def of(cls, chunk: Chunk, position: int, start: int, end: int) -> Self:
        """Its request's tokens lie from `start` to `end` in the batch, and the first has this `position`."""
        end = min(end, start + chunk.boundary.tokens - position)  # vLLM may pad a prompt's end with drafts
        places = chunk.sampled + (start - position)
        return cls(chunk, slice(start, end), places[(places >= start) & (places < end)])


class Recorder:
    """It records one forward pass for the chunks in its batch. If memory runs out, only those chunks fail."""

    def __init__(self, parts: Sequence[ChunkInBatch], device: torch.device) -> None:
        self._parts = parts
        self._sampled = torch.empty(0, device="cpu")
        with self._failing_alone():
            self._sampled = upload(np.concatenate([part.sampled for part in self._parts]), device)
        self._queries: list[Tensor] = []  # by layer

    def note_queries(self, query: Tensor, scaling: float) -> None:
        """Take the sampled tokens from a layer's `query [T, H G, D]`."""
        if len(self._sampled):
            with self._failing_alone():
                self._queries.append(query.index_select(0, self._sampled).mul_(scaling))

    def finish(self, hidden_states: Tensor, kv_heads: int) -> None:
        """Hand each chunk its queries, and its part of the model's final hidden states `[T, D]`."""
        with self._failing_alone():
            for part in self._parts:
                if part.chunk.needs_hidden_states:
                    part.chunk.hidden_states.append(hidden_states[part.tokens].clone())
            if len(self._sampled):
                queries = torch.stack(self._queries).transpose(1, 2).unflatten(1, (kv_heads, -1))
                by_part = queries.split([len(part.sampled) for part in self._parts], 3)
                for part, own in zip(self._parts, by_part, strict=True):
                    if len(part.sampled):
                        part.chunk.queries.append(own.clone())

    @contextmanager
    def _failing_alone(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, MemoryError) as error:  # the CPU's allocator raises a plain RuntimeError
            for part in self._parts:
                part.chunk.failure = part.chunk.failure or str(error)
