"""A request's tokens from one stop to the next: what is noted while they are read, and their compression."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.compress import compress_sequences
from kvcompress.compression.config import CompressionConfig, may_compress, method_of
from kvcompress.compression.host.surprisal import surprisal_of
from kvcompress.compression.queries import LAST, LATER_SAMPLE, SAMPLE, QueryLog, sample_tokens
from kvcompress.compression.ranges import check_range
from kvcompress.compression.sequence import CachedSequence
from kvcompress.integrations.vllm.entries import Prefix
from kvcompress.integrations.vllm.host import EngineHost
from kvcompress.integrations.vllm.stops import Stop
from kvcompress.storage.history import History
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import narrowest


class Span:
    """However vLLM cuts it into steps, it notes what a single pass would have."""

    def __init__(self, config: CompressionConfig, before: Prefix | None, stop: Stop) -> None:
        self.config = config
        self.history = History.empty() if before is None else before.history
        self.last_full_prefill = stop.goal if before is None else before.last_full_prefill
        self.stop = stop
        self.to_come = stop.goal - stop.tokens if config.quantises else 0
        method = method_of(config)
        compresses = may_compress(config, stop.tokens + self.to_come)
        self.needs_hidden_states = compresses and method.needs_surprisal and not stop.is_in_answer
        self.wanted = np.empty(0, int)  # the positions whose queries compression will need
        if compresses and (method.needs or config.quantises):
            self.wanted = self._sample()
        self.positions: list[int] = []
        self.queries: list[Tensor] = []  # of those positions, in parts [layers, H, G, m, D], scaled
        self.hidden_states: list[Tensor] = []

    def _sample(self) -> np.ndarray:
        start = self.history.seen
        count = self.stop.tokens - start
        if self.stop.is_in_answer:  # queries are as large as pairs, so none is held for long
            return np.arange(max(start, self.stop.tokens - LAST), self.stop.tokens)
        size = LATER_SAMPLE if any(self.history.compressed_at) else SAMPLE
        alone = History.empty().extended(torch.zeros(1, count, dtype=torch.int16, device="cpu"), None, None)
        return start + np.sort(sample_tokens(alone, count, [size])[0].numpy())

    def wanted_among(self, start: int, end: int) -> list[int]:
        return self.wanted[(self.wanted >= start) & (self.wanted < end)].tolist()

    def compress(self, host: EngineHost, layers: list[LayerStore], ids: list[int]) -> Prefix:
        """`layers` hold the pages so far, and the span as their tail. `ids` are the span's."""
        history = self._history_with(host, ids)
        by_index = dict(enumerate(layers))
        row = CachedSequence(
            host, self.config, by_index, history, self._query_log(), 0, self.to_come, self.stop.is_in_answer
        )
        _check_in_all_ranks(row)
        as_they_are = (
            (index, Segment.pack([row.entries(index)], host.shape.dtype, history.seen)) for index in by_index
        )
        new_layers, history = compress_sequences([row], [0]) or (as_they_are, history)
        segment = []
        for index, layer_segment in new_layers:
            layers[index].replace_all(layer_segment, history.seen)  # which frees its old pages, and its tail
            segment.append(layer_segment)
        return Prefix(history if self.to_come else replace(history, carryover=None), segment, self.last_full_prefill)

    def _history_with(self, host: EngineHost, ids: list[int]) -> History:
        new = torch.tensor([ids], dtype=narrowest(host.vocab_size), device=host.device)
        history = self.history.extended(new, None, None)
        if self.hidden_states and host.output_embedding is not None:
            surprisal = surprisal_of(torch.cat(self.hidden_states), history.ids_in(0), host.output_embedding)
            history.surprisal[0, -len(ids) :] = surprisal
        return history

    def _query_log(self) -> QueryLog:
        """It may lack some: a CUDA graph runs no Python. Compression then feeds the last tokens again."""
        if not self.positions:
            return QueryLog()
        queries = dict(enumerate(torch.cat(self.queries, 3)[:, None]))
        return QueryLog(torch.tensor([self.positions], device="cpu"), queries, dict.fromkeys(queries, Softmax()))


def _check_in_all_ranks(row: CachedSequence) -> None:
    """A rank that failed alone would leave the others waiting for it."""
    try:
        check_range(row)
        ours = None
    except ValueError as error:
        ours = str(error)
    for message in filter(None, row.host.ranks.gather(ours)):
        raise ValueError(message)
