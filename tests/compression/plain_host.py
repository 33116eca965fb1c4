"""A small transformer in plain torch that hosts the core. Nothing here may import transformers."""

import torch

from kvcompress import attention
from kvcompress.attention.softmax import Softmax
from kvcompress.compression.compress import compress_sequences
from kvcompress.compression.host.interface import ReplayedTokens
from kvcompress.compression.queries import QueryLog, sample_tokens
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.history import History
from kvcompress.storage.layer import LayerStore

LAYERS, HEADS, GROUP, HEAD_DIM, VOCABULARY = 2, 2, 2, 32, 100
HIDDEN = HEADS * GROUP * HEAD_DIM


class OneProcess:
    rank, count = 0, 1

    def gather(self, value):
        return [value]


class Rope:
    def shift(self, layer, vectors, by):
        angles = by[..., None] * 1e4 ** -torch.linspace(0, 1, HEAD_DIM // 2)
        turned = torch.complex(*vectors.chunk(2, -1)) * torch.polar(torch.ones_like(angles), angles)
        return torch.cat([turned.real, turned.imag], -1)

    def kind(self, layer):
        return "rope"


class PlainHost:
    vocab_size = VOCABULARY
    placeholder_ids = ()
    ranks = OneProcess()

    def __init__(self):
        generator = torch.Generator().manual_seed(0)
        self.embedding = torch.randn(VOCABULARY, HIDDEN, generator=generator)
        self.inward = torch.randn(LAYERS, HIDDEN, HEADS * (GROUP + 2) * HEAD_DIM, generator=generator) / HIDDEN**0.5
        self.outward = torch.randn(LAYERS, HIDDEN, HIDDEN, generator=generator) / HIDDEN**0.5
        self.replayed = 0

    def run(self, ids, position, attend):
        """Return the residual stream after each layer."""
        streams = [self.embedding[ids]]
        positions = torch.arange(position, position + len(ids))
        for layer in range(LAYERS):
            vectors = (streams[-1] @ self.inward[layer]).view(len(ids), HEADS, GROUP + 2, HEAD_DIM).permute(1, 2, 0, 3)
            queries = Rope().shift(layer, vectors[:, :GROUP], positions) * HEAD_DIM**-0.5
            keys = Rope().shift(layer, vectors[:, -2], positions)
            outputs = attend(ReplayedTokens(layer, queries, keys, vectors[:, -1], Softmax()))
            streams.append(streams[-1] + outputs.permute(2, 0, 1, 3).flatten(1) @ self.outward[layer])
        return streams[1:]

    def positions_left(self, position):
        return 2**20 - position

    def rope_shifter(self, length):
        return Rope()

    def value_metric(self, layer):
        columns = self.outward[layer].view(HEADS, GROUP, HEAD_DIM, HIDDEN)
        return (columns @ columns.mT).mean(1)

    def replay(self, seq, ids, position, attend):
        self.replayed += len(ids)
        return {layer: 1 / stream.norm(dim=1).median() for layer, stream in enumerate(self.run(ids, position, attend))}

    def warn(self, shortfall):
        raise AssertionError(shortfall)


def causal_attention(replayed):
    keys, values = replayed.keys[:, None], replayed.values[:, None]
    return torch.nn.functional.scaled_dot_product_attention(replayed.queries, keys, values, is_causal=True, scale=1)


class PlainCache:
    """A KV cache for one sequence. Each call of `prefill` is a pass, and `compress` is the engine's to call."""

    def __init__(self, host, config):
        self.host, self.config = host, config
        self.layers = {layer: LayerStore() for layer in range(LAYERS)}
        self.history = History.empty()

    def prefill(self, ids):
        start = self.history.seen
        self.history = self.history.extended(ids[None].short(), None, None)
        sampled = sample_tokens(self.history, len(ids), [128])
        recorded = {}

        def attend(replayed):
            recorded[replayed.layer] = replayed.queries[None, :, :, sampled[0] - start]
            layer = self.layers[replayed.layer]
            buffer = attention.UncompressedBuffer(*layer.append(replayed.keys[None], replayed.values[None]))
            if layer.segment is None:
                return causal_attention(replayed)
            output = attention.attend(replayed.queries.flatten(0, 1)[None], layer, buffer, 1.0, replayed.softmax)
            return output[0].transpose(0, 1).unflatten(0, (HEADS, GROUP))

        stream = self.host.run(ids, start, attend)[-1]
        self.log = QueryLog(sampled, recorded, dict.fromkeys(recorded, Softmax()))
        return stream

    def sequence(self, to_come=0):
        return CachedSequence(self.host, self.config, self.layers, self.history, self.log, 0, to_come)

    def compress(self, to_come=0):
        layers, self.history = compress_sequences([self.sequence(to_come)], [0])
        for index, segment in layers:
            self.layers[index].replace_all(segment, self.history.seen)
