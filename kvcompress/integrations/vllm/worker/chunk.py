"""A request's tokens from one compression boundary to the next: what the forward passes record, and the compression."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.compress import check_range, compress_sequences
from kvcompress.compression.config import CompressionConfig, may_compress, method_of
from kvcompress.compression.host.surprisal import surprisal_of
from kvcompress.compression.queries import QueryLog, sample_tokens
from kvcompress.compression.sequence import CachedSequence
from kvcompress.integrations.vllm.boundaries import Boundary
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.prefixes import Prefix
from kvcompress.storage.history import History
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import narrowest
from kvcompress.tuning import LATER_RECORDED_QUERIES, LATEST_QUERIES, RECORDED_QUERIES


class Chunk:
    """However vLLM cuts a chunk into steps, it records what a single forward pass would have."""

    def __init__(self, config: CompressionConfig, before: Prefix | None, boundary: Boundary) -> None:
        self.config = config
        self.history = History.empty() if before is None else before.history
        self.last_full_prefill = boundary.target if before is None else before.last_full_prefill
        self.boundary = boundary
        self.to_come = boundary.target - boundary.tokens if config.quantises else 0
        method = method_of(config)
        compresses = may_compress(config, boundary.tokens + self.to_come)
        self.needs_hidden_states = compresses and method.rehearses and not boundary.is_decoding
        self.sampled = np.empty(0, int)  # the positions whose queries compression will need
        if compresses and (method.needs or config.quantises):
            self.sampled = self._sample()
        self.positions: list[int] = []  # those that have been recorded so far
        self.queries: list[Tensor] = []  # their scaled queries, as one [layers, H, G, m, D] for each step
        self.hidden_states: list[Tensor] = []

    def _sample(self) -> np.ndarray:
        start = self.history.seen
        count = self.boundary.tokens - start
        if self.boundary.is_decoding:  # queries are as large as KV entries, so we hold only the last few
            return np.arange(max(start, self.boundary.tokens - LATEST_QUERIES), self.boundary.tokens)
        size = LATER_RECORDED_QUERIES if any(self.history.compressed_at) else RECORDED_QUERIES
        alone = History.empty().extended(torch.zeros(1, count, dtype=torch.int16, device="cpu"), None, None)
        return start + np.sort(sample_tokens(alone, count, [size])[0].numpy())

    def sampled_among(self, start: int, end: int) -> list[int]:
        return self.sampled[(self.sampled >= start) & (self.sampled < end)].tolist()

    def compress(self, host: EngineHost, layers: list[LayerStore], ids: list[int]) -> Prefix:
        """`layers` hold the segment so far, with this chunk in their uncompressed buffers. `ids` are the chunk's."""
        history = self._history_with(host, ids)
        by_index = dict(enumerate(layers))
        seq = CachedSequence(
            host, self.config, by_index, history, self._query_log(), 0, self.to_come, self.boundary.is_decoding
        )
        _check_in_all_ranks(seq)
        unchanged = ((index, Segment.pack([seq.entries(index)], host.shape.dtype, history.seen)) for index in by_index)
        new_layers, history = compress_sequences([seq], [0]) or (unchanged, history)
        segments = []
        for index, segment in new_layers:
            layers[index].replace_all(segment, history.seen)  # this frees the layer's old segment and buffer
            segments.append(segment)
        return Prefix(history if self.to_come else replace(history, carryover=None), segments, self.last_full_prefill)

    def _history_with(self, host: EngineHost, ids: list[int]) -> History:
        new = torch.tensor([ids], dtype=narrowest(host.vocab_size), device=host.device)
        history = self.history.extended(new, None, None)
        if self.hidden_states and host.output_embedding is not None:
            surprisal = surprisal_of(torch.cat(self.hidden_states), history.ids_in(0), host.output_embedding)
            history.surprisal[0, -len(ids) :] = surprisal
        return history

    def _query_log(self) -> QueryLog:
        """Queries may be missing, because a CUDA graph runs no Python. Compression then replays the last tokens."""
        if not self.positions:
            return QueryLog()
        queries = dict(enumerate(torch.cat(self.queries, 3)[:, None]))
        return QueryLog(torch.tensor([self.positions], device="cpu"), queries, dict.fromkeys(queries, Softmax()))


def _check_in_all_ranks(seq: CachedSequence) -> None:
    """Raise in all ranks if one has KV entries out of range, because the others would otherwise wait for it."""
    try:
        check_range(seq)
        ours = None
    except ValueError as error:
        ours = str(error)
    for message in filter(None, seq.host.ranks.gather(ours)):
        raise ValueError(message)
