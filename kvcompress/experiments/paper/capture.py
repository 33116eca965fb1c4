"""Keys, values and queries taken from a running model, such that q.k is the model's own logit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache, PreTrainedModel

from kvcompress.cache.generation import cache_kwargs
from kvcompress.compression.outlook import HORIZON, move_ahead
from kvcompress.compression.queries import SAMPLE, sample_tokens
from kvcompress.experiments.decoding import closed_loop
from kvcompress.hf.hook import AttentionCall, intercept_attention
from kvcompress.hf.layer import CompressedLayer
from kvcompress.hf.models import check_length, make_layers
from kvcompress.hf.rotary import Rotary
from kvcompress.storage.history import History


@dataclass(frozen=True)
class Capture:
    """By full-attention layer. Sliding layers are left out, since they never hold the whole prompt."""

    keys: dict[int, Tensor]  # [H, n, Dk], after the prefill
    values: dict[int, Tensor]
    queries: dict[int, Tensor]  # [H, G, steps, Dk], of the greedy decode steps
    prompt_queries: dict[int, Tensor]  # [H, G, m, Dk], a sample from the prefill, moved to future positions
    tokens: Tensor  # [steps + 1]: the token that each step was fed, then the last one's choice


@contextmanager
def record_queries(layers: Sequence[int], tokens: Tensor | None = None) -> Iterator[dict[int, Tensor]]:
    """Yields a dict that, once the block ends, holds each layer's scaled queries `[H, G, t, Dk]` for the first row."""
    by_pass = defaultdict(list)
    joined: dict[int, Tensor] = {}

    def record(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = getattr(call.module, "layer_idx", -1)
        if layer in layers:
            if any(option is not None for option in vars(call.softmax()).values()):
                raise ValueError("The paper measures plain softmax attention, with no cap or sinks. Use another model.")
            by_pass[layer].append(call.queries(tokens)[0])
        return call.stock()

    with intercept_attention(record):
        yield joined
    if len(by_pass) != len(layers):
        raise ValueError("The attention hook never fired in some layers, so this model cannot be measured.")
    joined.update({layer: torch.cat(parts, 2) for layer, parts in by_pass.items()})


@torch.no_grad()
def capture(model: PreTrainedModel, ids: Sequence[int], steps: int) -> Capture:
    check_length(model, len(ids))
    layers = [index for index, layer in enumerate(make_layers(model)) if isinstance(layer, CompressedLayer)]
    prompt = torch.tensor([ids], device=model.device)
    cache = DynamicCache(config=model.config)
    sampled = sample_tokens(History.empty().extended(prompt, None, None), len(ids), [SAMPLE])
    with record_queries(layers, sampled) as prompt_queries:
        first = first_token(model, cache, prompt)
    with record_queries(layers) as queries:
        tokens = closed_loop(model, cache, first, steps)

    rotary = Rotary(model, len(ids) + HORIZON)
    rng = np.random.default_rng(0)
    return Capture(
        {layer: cache.layers[layer].keys[0, :, : len(ids)] for layer in layers},
        {layer: cache.layers[layer].values[0, :, : len(ids)] for layer in layers},
        queries,
        move_ahead(rotary, prompt_queries, sampled[0], len(ids), HORIZON, rng),
        torch.cat([first, tokens], 1)[0],
    )


def first_token(model: PreTrainedModel, cache: DynamicCache, prompt: Tensor) -> Tensor:
    logits = model(prompt, use_cache=True, logits_to_keep=1, **cache_kwargs(model, cache)).logits
    return logits[:, -1:].argmax(-1)
