"""Greedy decoding of many replies at once, in batches that share one copy of a KV cache's compressed segments."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs


@dataclass
class Reply:
    """One sequence of the batch. Construct it with its prompt, and read `ids` after `decode_replies`."""

    unfed: list[int]  # The tokens that wait to be fed: first the prompt, and then each chosen token.
    is_complete: Callable[[list[int]], bool]  # Given `ids`, it says whether the reply ends there.
    next_turn: "Reply | None" = None  # Its prompt follows this reply in the same sequence.
    records: bool = False  # Whether `log_probs` gets `[vocabulary]`, on the CPU, for all logits that are computed.
    log_probs: list[Tensor] = field(default_factory=list)
    ids: list[int] = field(default_factory=list)

    def choose(self, logits: Tensor) -> int:
        return int(logits.argmax())

    def advance(self, logits: Tensor) -> list["Reply"]:
        """Choose a token from `logits [vocabulary]`, and return the replies that continue this sequence."""
        token = self.choose(logits)
        self.ids.append(token)
        successor = self.next_turn if self.is_complete(self.ids) else self
        if successor is None:
            return []
        successor.unfed = [token, *successor.unfed]
        return [successor]


def feed(cache: CompressedCache, ids: Tensor, **options: Any) -> Tensor:
    """Add `ids [B, t]` to the cache, and return the model's logits."""
    model = cache.state.model
    ids = ids.to(cache.state.history.ids.device)
    return model(ids, use_cache=True, **options, **cache_kwargs(model, cache)).logits


def check_logits(logits: Tensor) -> Tensor:
    if not (logits[:, -1] < torch.inf).all():
        raise ValueError("The model's logits are not numbers. Load it with --dtype float32 or bfloat16.")
    return logits


_last_logits = partial(feed, logits_to_keep=1)


@torch.no_grad()
def decode_replies(
    cache: CompressedCache,
    replies: Sequence[Reply],
    batch_size: int,
    forward: Callable[[CompressedCache, Tensor], Tensor] = _last_logits,
) -> None:
    """Complete the `replies`. The cache holds their context in one sequence, and is left as it was.

    Some sequences still prefill their prompt while others decode, so none needs padding. A finished one leaves.
    """
    for first in range(0, len(replies), batch_size):
        active = list(replies[first : first + batch_size])
        batch = copy.deepcopy(cache)
        batch.batch_repeat_interleave(len(active))
        while active:
            count = min(len(reply.unfed) for reply in active)
            logits = forward(batch, torch.tensor([reply.unfed[:count] for reply in active], device="cpu"))
            successors = _advance_all(active, count, logits)
            sources = [seq for seq, each in enumerate(successors) for _ in each]
            if sources and sources != list(range(len(active))):
                batch.batch_select_indices(sources)
            active = [reply for each in successors for reply in each]


def _advance_all(replies: list[Reply], count: int, logits: Tensor) -> list[list[Reply]]:
    """For each sequence, the replies that continue it after `count` more of its tokens were fed."""
    successors = []
    for reply, own_logits in zip(replies, check_logits(logits), strict=True):
        reply.unfed = reply.unfed[count:]
        if reply.records:
            reply.log_probs.extend(own_logits.float().log_softmax(1).cpu())
        successors.append([reply] if reply.unfed else reply.advance(own_logits[-1]))
    return successors


def end_token_ids(model: Any, tokenizer: Any) -> set[int | None]:
    """The tokens with which the model ends a reply."""
    ends = getattr(model.generation_config, "eos_token_id", None)
    return {tokenizer.eos_token_id, *(ends if isinstance(ends, list | tuple) else [ends])}
