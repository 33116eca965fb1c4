"""Greedy decoding of many replies at once, in batches that share one copy of a KV cache's compressed segments."""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.hf.compat import is_recurrent


@dataclass
class Reply:
    """One sequence of the batch. Construct it with its prompt, and read `ids` after `decode_replies`."""

    unfed: list[int]  # The tokens that wait to be fed: first the prompt, and then each chosen token.
    is_complete: Callable[[list[int]], bool]  # Given `ids`, it says whether the reply ends there.
    next_turn: "Reply | None" = None  # Its prompt follows this reply in the same sequence.
    records: bool = False  # Whether `log_probs` gets `[vocabulary]`, on the CPU, for all logits that are computed.
    log_probs: list[Tensor] = field(default_factory=list)
    ids: list[int] = field(default_factory=list)
    taken_back: int = 0  # Under `offload`, the most entries in any head, after the prompt or at the reply's end.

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


@dataclass(kw_only=True)
class Forced(Reply):
    """A reply that begins with the `given` tokens, whatever the model would choose."""

    given: list[int]

    def choose(self, logits: Tensor) -> int:
        return self.given[len(self.ids)] if len(self.ids) < len(self.given) else super().choose(logits)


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

    Under `offload` a prompt's pass reads the offloaded copy, so no token of a reply may share it. There the prompts
    go in one padded pass, and then the replies go token by token.
    """
    is_offloaded = cache.state.copies is not None
    for active in _batches(cache, replies, batch_size):
        batch = copy.deepcopy(cache)
        batch.batch_repeat_interleave(len(active))
        is_prompt = True
        while active:
            lengths = [len(reply.unfed) for reply in active]
            count = max(lengths) if is_offloaded else min(lengths)
            ids = [reply.unfed[:count] for reply in active]
            if is_offloaded:
                logits = _feed_padded(batch, ids, is_prompt)
            else:
                logits = forward(batch, torch.tensor(ids, device="cpu"))
            successors = _advance_all(active, count, logits)
            for seq, reply in enumerate(active):
                if is_offloaded and (is_prompt or not successors[seq]):
                    reply.taken_back = max(reply.taken_back, _most_taken_back(batch, seq))
            sources = [seq for seq, each in enumerate(successors) for _ in each]
            if sources and sources != list(range(len(active))):
                batch.batch_select_indices(sources)
            active = [reply for each in successors for reply in each]
            is_prompt = False


def _batches(cache: CompressedCache, replies: Sequence[Reply], size: int) -> list[list[Reply]]:
    """Under `offload`, prompts of like length share a batch, which keeps the padding short.

    Padding in the middle of a text would reach a recurrent state or shift a distance. A model that has those gets
    batches of equal prompts' lengths, which need none.
    """
    groups = [list(replies)]
    if cache.state.copies is not None:
        groups[0].sort(key=lambda reply: len(reply.unfed))
        layers = cache.state.compressed_layers.values()
        is_plain = all(each.window is None and not each.needs_positions and not is_recurrent(each) for each in layers)
        if not is_plain or len(layers) < len(cache.layers):
            groups = [list(group) for _, group in groupby(groups[0], lambda reply: len(reply.unfed))]
    return [group[first : first + size] for group in groups for first in range(0, len(group), size)]


def _feed_padded(cache: CompressedCache, tokens: list[list[int]], is_prompt: bool) -> Tensor:
    """Add each sequence's `tokens`, padded on the left, and return the last logits `[B, 1, vocabulary]`."""
    history = cache.state.history
    count = max(map(len, tokens))
    ids = torch.tensor([each[:1] * (count - len(each)) + each for each in tokens], device=history.ids.device)
    old = torch.ones_like(history.ids, dtype=torch.bool) if history.attention_mask is None else history.attention_mask
    new = old.new_tensor([[False] * (count - len(each)) + [True] * len(each) for each in tokens])
    mask = torch.cat([old, new], 1).long()
    with cache.state.prefilling(history.seen + count) if is_prompt else nullcontext():
        return _last_logits(cache, ids, attention_mask=mask, position_ids=mask.cumsum(1)[:, -count:] - 1)


def check_offloaded(cache: CompressedCache) -> None:
    """A cache that loses its copy goes on as a plain one, whose figures must not pass for those of `offload`."""
    if any(cache.state.history.compressed_at) and cache.state.copies is None:
        raise ValueError("The cache has lost its offloaded copy. Mend the cause in the warning above, and run again.")


def _most_taken_back(cache: CompressedCache, seq: int) -> int:
    check_offloaded(cache)
    layers = cache.state.compressed_layers.items()
    return max(len(cache.taken_back(index, head, seq)) for index, layer in layers for head in range(layer.heads))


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
