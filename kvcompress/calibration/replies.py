"""The full cache's greedy replies to several prompts at once, and how far another cache is from them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.progress import logger, stage
from kvcompress.calibration.reading import Reading

REPLY_LENGTH = 24  # tokens, at most


@dataclass(frozen=True)
class Turn:
    """A prompt that follows the text, and the full cache's reply."""

    prompt: list[int]
    reply: list[int]
    log_probs: Tensor  # [t, vocabulary], on the CPU: the full cache's, after each token that is fed

    @property
    def fed(self) -> Tensor:
        """`[1, t]`: all but the reply's last token."""
        return torch.tensor([self.prompt + self.reply[:-1]], device="cpu")


class Divergence(NamedTuple):
    """The KL divergence from the full cache, in nats, at each token of a turn."""

    on_prompt: Tensor
    on_reply: Tensor


def reply_to(
    reading: Reading, prompts: list[list[int]], is_finished: Callable[[list[int]], bool], description: str
) -> list[Turn]:
    """The rows advance in step, each on its prompt for as long as that lasts. So none needs padding."""
    cache = reading.full()
    seqs = [list(prompt) for prompt in prompts]
    log_probs: list[list[Tensor]] = [[] for _ in seqs]
    shortest = min(map(len, prompts))
    fed = next((place for place in range(shortest) if len({seq[place] for seq in seqs}) > 1), shortest - 1)
    if fed:  # what all prompts begin with is read once
        (shared,) = _log_probs(cache, torch.tensor([prompts[0][:fed]], device="cpu"))
        log_probs = [[shared] for _ in seqs]
    cache.batch_repeat_interleave(len(seqs))

    active = list(range(len(seqs)))
    ends = range(shortest, max(map(len, prompts)) + REPLY_LENGTH)
    for end in stage(description, ends):
        predicted = _log_probs(cache, torch.tensor([seqs[index][fed:end] for index in active], device="cpu"))
        fed = end
        unfinished = []
        for place, index in enumerate(active):
            log_probs[index].append(predicted[place])
            if end == len(seqs[index]):
                seqs[index].append(int(predicted[place, -1].argmax()))
            reply = seqs[index][len(prompts[index]) : end + 1]
            if not reply or (len(reply) < REPLY_LENGTH and not is_finished(reply)):
                unfinished.append(place)
        if not unfinished:
            break
        if len(unfinished) < len(active):
            cache.batch_select_indices(unfinished)
            active = [active[place] for place in unfinished]
    return [
        Turn(prompt, seq[len(prompt) :], torch.cat(parts))
        for prompt, seq, parts in zip(prompts, seqs, log_probs, strict=True)
    ]


def divergences(cache: CompressedCache, turns: list[Turn], description: str) -> list[Divergence]:
    """The turns are fed in one pass, each to its own copy of `cache`. Short ones are filled up at the end, unseen."""
    logger.info("%s...", description)
    cache = copy.deepcopy(cache)
    cache.batch_repeat_interleave(len(turns))
    ids = pad_sequence([turn.fed[0] for turn in turns], batch_first=True, padding_value=turns[0].prompt[0])
    found = []
    for turn, predicted in zip(turns, _log_probs(cache, ids), strict=True):
        ours = predicted[: len(turn.log_probs)]
        terms = turn.log_probs.exp() * (turn.log_probs - ours)
        by_token = terms.where(turn.log_probs > -torch.inf, 0.0).sum(1).clamp(min=0)
        found.append(Divergence(*by_token.tensor_split([len(turn.prompt) - 1])))
    return found


def _log_probs(cache: CompressedCache, ids: Tensor) -> Tensor:
    with quick_products(ids.to(cache.state.history.ids.device)):
        logits = feed(cache, ids)
    return logits.float().log_softmax(2).cpu()


def feed(cache: CompressedCache, ids: Tensor) -> Tensor:
    """The logits after each of `ids [B, t]`."""
    model = cache.state.model
    ids = ids.to(cache.state.history.ids.device)
    return model(ids, use_cache=True, **cache_kwargs(model, cache)).logits
