"""Decoding from a filled KV cache in the paper's two loops. Both work with any cache, and add to it."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.generation.prefill import cache_kwargs


@torch.no_grad()
def open_loop(model: PreTrainedModel, cache: Any, tokens: Tensor, chunk: int | None = 1) -> Tensor:
    """Feed the given tokens, whatever the model predicts. This is also known as teacher forcing.

    Args:
        model: A transformers model.
        cache: Holds the text so far, compressed or not. The tokens are added to it.
        tokens: `[batch, length]`, the ids that follow that text.
        chunk: Tokens fed in each forward pass. None feeds all at once.

    Returns:
        The logits after each token, `[batch, length, vocabulary]`.

    Example:
        logits = open_loop(model, copy.deepcopy(cache), true_continuation)
    """
    logits = []
    for part in tokens.to(model.device).split(chunk or tokens.shape[1], 1):
        logits.append(model(part, use_cache=True, **cache_kwargs(model, cache)).logits)
    return torch.cat(logits, 1)


def closed_loop(model: PreTrainedModel, cache: Any, tokens: Tensor, steps: int) -> Tensor:
    """Feed the given tokens, and then the model's own greedy choices. An end-of-text token does not stop it.

    Args:
        model: A transformers model.
        cache: Holds the text so far, compressed or not. All but the last choice are added to it.
        tokens: `[batch, length]`, at least one id that follows that text.
        steps: How many tokens to choose.

    Returns:
        The chosen ids, `[batch, steps]`.

    Example:
        written = closed_loop(model, copy.deepcopy(cache), question_ids, steps=32)
    """
    chosen = list(islice(greedy(model, cache, tokens), steps))
    return torch.cat(chosen, 1) if chosen else tokens[:, :0]


def greedy(model: PreTrainedModel, cache: Any, tokens: Tensor) -> Iterator[Tensor]:
    """Yield the choices of `closed_loop` one at a time, `[batch, 1]`, without end."""
    while True:
        logits = open_loop(model, cache, tokens, chunk=None)
        tokens = logits[:, -1:].argmax(-1)
        yield tokens


def agreement(reference: Tensor, tokens: Tensor) -> tuple[float, int]:
    """Compare two runs of `closed_loop`.

    Args:
        reference: `[steps]`, the ids chosen with the full cache.
        tokens: `[steps]`, the ids chosen with the compressed one.

    Returns:
        The share of steps on which they agree, and the *tracked* prefix: how many steps pass before they first differ.

    Example:
        agreement(torch.tensor([5, 6, 7, 8]), torch.tensor([5, 6, 0, 8]))  # (0.75, 2)
    """
    same = (reference == tokens).long()
    return same.float().mean().item(), int(same.cumprod(0).sum())
