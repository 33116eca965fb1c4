"""Keys, values and queries taken from a running model, such that q.k is the model's own logit."""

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
from kvcompress.cache.hf.host.rope import Rotary
from kvcompress.cache.hf.layer import CompressedLayer, LatentLayer
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.queries import SAMPLE, sample_tokens
from kvcompress.compression.rehearsal.queries.future_queries import HORIZON, move_ahead
from kvcompress.experiments.decoding import closed_loop
from kvcompress.storage.history import History


@dataclass(frozen=True)
class Capture:
    """By layer of `measured_layers`. A head is what the cache stores, so latent attention has one a layer."""

    keys: dict[int, Tensor]  # [H, n, Dk], after the prefill
    values: dict[int, Tensor]
    queries: dict[int, Tensor]  # [H, G, steps, Dk], of the greedy decode steps
    prompt_queries: dict[int, Tensor]  # [H, G, m, Dk], a sample from the prefill, moved to future positions
    tokens: Tensor  # [steps + 1]: the token that each step was fed, then the last one's choice


def full_cache(model: PreTrainedModel) -> CompressedCache:
    """It keeps every pair. Unlike the stock cache, it checks that the model attends to just what it has stored."""
    cache = CompressedCache(model, CompressionConfig("uniform", keep=1))
    if any(layer.needs_positions for layer in cache.state.compressed_layers.values()):
        raise ValueError("This model's attention is sparse or biased, so q.k is not its logit. Measure another model.")
    return cache


def measured_layers(cache: CompressedCache) -> dict[int, CompressedLayer]:
    """The layers with full attention, since the others lose the prompt. In a model with none, the sliding ones."""
    layers = cache.state.compressed_layers
    return {index: layer for index, layer in layers.items() if layer.window is None} or layers


def layer_read_by(call: AttentionCall, cache: CompressedCache | None) -> int:
    """The cache layer whose pairs a call attends to: the one just updated, or an earlier one that it shares."""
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
    """Yields a dict that, once the block ends, holds each layer's scaled queries `[H, G, t, Dk]` for the first row.

    Given the `cache` in use, they are the queries that meet its keys: latent attention's are folded, and a layer
    that shares another's pairs adds its queries to that one's group.
    """
    by_pass: dict[int, dict[torch.nn.Module, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    joined: dict[int, Tensor] = {}

    def record(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = layer_read_by(call, cache)
        if layer in layers:
            asked = call if tokens is None else call.at(tokens)
            store = None if cache is None else cache.layers[layer]
            if isinstance(store, LatentLayer):
                asked = Expansion(call.module, store).folded(asked, store.keys)
            elif store is not None and call.keys.shape[1] != store.heads:
                asked = asked.regrouped(store.keys, store.values)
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
    """The prompt and the steps must fit the model's context: see `ModelFacts.room`."""
    cache = full_cache(model)
    layers = measured_layers(cache)
    prompt = torch.tensor([ids], device=model.device)
    sampled = sample_tokens(History.empty().extended(prompt, None, None), len(ids), [SAMPLE])
    with record_queries(list(layers), sampled, cache) as prompt_queries:
        logits = model(prompt, use_cache=True, logits_to_keep=1, **cache_kwargs(model, cache)).logits
    first = logits[:, -1:].argmax(-1)
    with record_queries(list(layers), cache=cache) as queries:
        tokens = closed_loop(model, cache, first, steps)

    rotary = Rotary(model, len(ids) + HORIZON)
    rng = np.random.default_rng(0)
    return Capture(
        {index: layer.keys[0, :, : len(ids)] for index, layer in layers.items()},
        {index: layer.values[0, :, : len(ids)] for index, layer in layers.items()},
        queries,
        move_ahead(rotary, prompt_queries, sampled[0], len(ids), HORIZON, rng),
        torch.cat([first, tokens], 1)[0],
    )
