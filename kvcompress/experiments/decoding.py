"""Decoding from a filled cache in the paper's two loops. Both work with any cache, and add to it."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.generation import cache_kwargs


@torch.no_grad()
def open_loop(model: PreTrainedModel, cache: Any, tokens: Tensor, chunk: int | None = 1) -> Tensor:
    """The logits `[B, T, vocab]` when `tokens [B, T]` are fed whatever the model predicts, `chunk` at a time."""
    parts = tokens.to(model.device).split(chunk or tokens.shape[1], 1)
    return torch.cat([model(part, use_cache=True, **cache_kwargs(model, cache)).logits for part in parts], 1)


def closed_loop(model: PreTrainedModel, cache: Any, tokens: Tensor, steps: int) -> Tensor:
    """The `steps` tokens `[B, steps]` that follow `tokens` when the model feeds on its own greedy choices."""
    return torch.cat(list(islice(greedy(model, cache, tokens), steps)), 1)


def greedy(model: PreTrainedModel, cache: Any, tokens: Tensor) -> Iterator[Tensor]:
    while True:
        tokens = open_loop(model, cache, tokens, None)[:, -1:].argmax(-1)
        yield tokens


def agreement(reference: Tensor, tokens: Tensor) -> tuple[float, int]:
    """The share of steps on which two runs `[T]` agree, and the tracked prefix: how many leading steps do."""
    same = (reference == tokens).long()
    return same.float().mean().item(), int(same.cumprod(0).sum())
