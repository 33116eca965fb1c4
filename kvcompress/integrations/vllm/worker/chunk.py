"""A request's tokens from one compression boundary to the next: what the forward passes record, and the compression."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.compress import check_range, compress_sequences
from kvcompress.compression.config import CompressionConfig, may_compress, method_of
from kvcompress.compression.host.surprisal import surprisal_of
from kvcompress.compression.phase import Phase
from kvcompress.compression.queries import QueryLog, sample_tokens
from kvcompress.compression.sequence import CachedSequence
from kvcompress.integrations.vllm.boundaries import Boundary
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.prefixes import Prefix
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import History
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import Segment


class Chunk:
    """However vLLM cuts a chunk into steps, it records what a single forward pass would have."""

    def __init__(self, config: CompressionConfig, before: Prefix | None, computed: int, boundary: Boundary) -> None:
        """The first `computed` tokens have no more forward passes, so nothing is recorded for them."""
        self.config = config
        self.history = History.empty() if before is None else before.history
        self.boundary = boundary
        self.to_come = boundary.target - boundary.tokens if config.quantises else 0
        method = method_of(config)
        # A decode step records nothing, so that it can be a CUDA graph.
        records = may_compress(config, boundary.tokens + self.to_come) and not boundary.is_decoding
        self.needs_hidden_states = records and method.rehearses
        self.sampled = np.empty(0, int)  # the positions whose queries compression will need
        if records and (method.needs or config.quantises):
            self.sampled = self._sample(computed)
        self.positions: list[int] = []  # those that have been recorded so far
        self.queries: list[Tensor] = []  # their scaled queries, as one [layers, H, G, m, D] for each step
        self.hidden_states: list[Tensor] = []

    def _sample(self, start: int) -> np.ndarray:
        count = self.boundary.tokens - start
        to_come = self.boundary.target - self.history.seen if self.to_come else 0  # the history ends before this chunk
        size = Phase.of(self.history, 0, to_come).recorded_queries
        blank = History.empty().extended(torch.zeros(1, count, dtype=torch.int16, device="cpu"), None, None)
        return start + np.sort(sample_tokens(blank, count, [size])[0].numpy())

    def sampled_among(self, start: int, end: int) -> list[int]:
        return self.sampled[(self.sampled >= start) & (self.sampled < end)].tolist()

    def compress(self, host: EngineHost, layers: list[LayerStore], ids: Sequence[int]) -> Prefix:
        """`layers` hold the segment so far, with this chunk in their uncompressed buffers. `ids` are the chunk's."""
        history = self._history_with(host, ids)
        by_index = dict(enumerate(layers))
        seq = CachedSequence(host, self.config, by_index, history, self._query_log(), 0, self.to_come)
        _check_in_all_ranks(seq)
        unchanged = ((index, _with_its_buffer(layer)) for index, layer in by_index.items())
        new_layers, history = compress_sequences([seq], [0]) or (unchanged, history)
        segments = []
        for index, segment in new_layers:
            layers[index].replace_all(segment, history.seen)  # this frees the layer's old segment and buffer
            segments.append(segment)
        return Prefix(history if self.to_come else replace(history, carryover=None), segments)

    def _history_with(self, host: EngineHost, ids: Sequence[int]) -> History:
        history = self.history.extended(host.tensor_of(ids)[None], None, None)
        if self.hidden_states and host.output_embedding is not None:
            surprisal = surprisal_of(torch.cat(self.hidden_states), history.ids_in(0), host.output_embedding)
            history.surprisal[0, -len(surprisal) :] = surprisal
        return history

    def _query_log(self) -> QueryLog:
        """With too few queries, as after decode steps, compression replays the last tokens to get some."""
        if not self.positions:
            return QueryLog()
        queries = dict(enumerate(torch.cat(self.queries, 3)[:, None]))
        return QueryLog(torch.tensor([self.positions], device="cpu"), queries, dict.fromkeys(queries, Softmax()))


def _with_its_buffer(layer: LayerStore) -> Segment:
    """Return the layer's segment with its buffer added as it is. The quantised entries are shared, and not copied."""
    keys, values = (buffer[0, :, : layer.num_buffered] for buffer in (layer.keys, layer.values))
    new = Segment.pack([KVEntries.plain(keys, values, layer.num_compressed)], layer.dtype, layer.seen)
    if layer.segment is None:
        return new
    by_bits = {packed.bits: packed for packed in layer.segment.packed_tensors}
    (exact,) = new.packed_tensors
    by_bits[UNQUANTISED] = by_bits[UNQUANTISED].followed_by(exact) if UNQUANTISED in by_bits else exact
    return replace(layer.segment, packed_tensors=tuple(by_bits.values()))


def _check_in_all_ranks(seq: CachedSequence) -> None:
    """Raise in all ranks if one has KV entries out of range, because the others would otherwise wait for it."""
    try:
        check_range(seq)
        ours = None
    except ValueError as error:
        ours = str(error)
    for message in filter(None, seq.host.ranks.gather(ours)):
        raise ValueError(message)
