"""Captures keys, values and queries from a running model, such that q.k is the model's own logit.

Unlike the paper, which hooks the projections and applies RoPE afterwards, we capture inside the attention function.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.cache.hf.host.rope import ModelRope
from kvcompress.cache.hf.layer import CompressedLayer, LatentLayer
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.queries import sample_tokens
from kvcompress.experiments.decoding import closed_loop
from kvcompress.storage.history import History
from kvcompress.tuning import QUERY_HORIZON, RECORDED_QUERIES


@dataclass(frozen=True)
class Capture:
    """The tensors of each measured layer. A head is what the KV cache stores, so an MLA layer has one head."""

    keys: dict[int, Tensor]  # [H, n, Dk], after the prefill
    values: dict[int, Tensor]
    queries: dict[int, Tensor]  # [H, G, steps, Dk], of the greedy decode steps
    prompt_queries: dict[int, Tensor]  # [H, G, m, Dk], a sample from the prefill, with RoPE shifted ahead
    tokens: Tensor  # [steps + 1]: the token that each step was fed, then the last one's choice


def full_cache(model: PreTrainedModel) -> CompressedCache:
    """A cache of ours that keeps every entry. We use it because it checks that the model attends to what it stored."""
    cache = CompressedCache(model, CompressionConfig("uniform", keep=1))
    if any(layer.needs_positions for layer in cache.state.compressed_layers.values()):
        raise ValueError("This model's attention is sparse or biased, so q.k is not its logit. Measure another model.")
    return cache


def measured_layers(cache: CompressedCache) -> dict[int, CompressedLayer]:
    """The layers with full attention, since sliding ones lose the prompt; or, failing those, the sliding ones."""
    layers = cache.state.compressed_layers
    return {index: layer for index, layer in layers.items() if layer.window is None} or layers


def layer_read_by(call: AttentionCall, cache: CompressedCache | None) -> int:
    """The cache layer whose entries a call attends to: the one just updated, or an earlier one that it shares."""
    own = getattr(call.module, "layer_idx", -1)
    if cache is None:
        return own
    if cache.state.updated is not None:
        return cache.state.updated[0]
    return cache.state.sources.get(own, own)


@contextmanager
def record_queries(
    layers: Sequence[int], tokens: Tensor | None = None, cache: CompressedCache | None = None
) -> Iterator[dict[int, Tensor]]:
    """Yield a dict that, after the block, holds each layer's scaled queries `[H, G, t, Dk]` of the first sequence.

    If you pass the `cache` in use, they are the queries that meet its keys. MLA's are folded into the latent space, and
    a layer that shares another's entries adds its queries to that layer's group.
    """
    by_pass: dict[int, dict[torch.nn.Module, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    joined: dict[int, Tensor] = {}

    def record(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = layer_read_by(call, cache)
        if layer in layers:
            asked = call if tokens is None else call.at(tokens)
            layer_store = None if cache is None else cache.layers[layer]
            if isinstance(layer_store, LatentLayer):
                asked = Expansion(call.module, layer_store).folded(asked, layer_store.keys)
            elif layer_store is not None and call.keys.shape[1] != layer_store.heads:
                asked = asked.regrouped(layer_store.keys, layer_store.values)
            by_pass[layer][call.module].append(asked.queries()[0])
        return call.stock()

    with intercept_attention(record):
        yield joined
    if len(by_pass) != len(layers):
        raise ValueError("The attention hook never fired in some layers, so this model cannot be measured.")
    for layer, by_reader in by_pass.items():
        groups = [torch.cat(passes, 2) for passes in by_reader.values()]
        joined[layer] = torch.cat([group.to(groups[0].device) for group in groups], 1)


@torch.no_grad()
def capture(model: PreTrainedModel, ids: Sequence[int], steps: int) -> Capture:
    """Prefill `ids` and decode greedily. The prompt and the steps must fit the context: see `ModelFacts.room`."""
    cache = full_cache(model)
    layers = measured_layers(cache)
    prompt = torch.tensor([ids], device=model.device)
    sampled = sample_tokens(History.empty().extended(prompt, None, None), len(ids), [RECORDED_QUERIES])
    with record_queries(list(layers), sampled, cache) as prompt_queries:
        logits = model(prompt, use_cache=True, logits_to_keep=1, **cache_kwargs(model, cache)).logits
    first = logits[:, -1:].argmax(-1)
    with record_queries(list(layers), cache=cache) as queries:
        tokens = closed_loop(model, cache, first, steps)

    rope = ModelRope(model, len(ids) + QUERY_HORIZON)
    offsets = np.random.default_rng(0).integers(QUERY_HORIZON, size=sampled.shape[1])
    shifts = len(ids) + torch.from_numpy(offsets) - sampled[0]  # to random positions just after the prompt
    return Capture(
        {index: layer.keys[0, :, : len(ids)] for index, layer in layers.items()},
        {index: layer.values[0, :, : len(ids)] for index, layer in layers.items()},
        queries,
        {index: rope.shift(index, vectors, shifts) for index, vectors in prompt_queries.items()},
        torch.cat([first, tokens], 1)[0],
    )
