"""The full KV cache's greedy replies to several prompts, and how far another cache's predictions are from them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from kvcompress.cache.cache import CompressedCache
from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.progress import logger, stage
from kvcompress.experiments.metrics import kl_divergence
from kvcompress.experiments.replies import Reply, decode_replies, feed

REPLY_LENGTH = 24  # The most tokens in a reply.


@dataclass(frozen=True)
class Turn:
    """A prompt that follows the text, and the full cache's reply."""

    prompt: list[int]
    reply: list[int]
    log_probs: Tensor  # [t, vocabulary], on the CPU: the full cache's, after each token that is fed.

    @property
    def fed(self) -> Tensor:
        """`[1, t]`: the prompt, and all but the reply's last token."""
        return torch.tensor([self.prompt + self.reply[:-1]], device="cpu")


class Divergence(NamedTuple):
    """The KL divergence from the full cache, in nats, at each token of a turn."""

    on_prompt: Tensor
    on_reply: Tensor


def reply_to(
    prefilled: PrefilledText, prompts: list[list[int]], is_finished: Callable[[list[int]], bool], description: str
) -> list[Turn]:
    """Decode all the replies in one batch. The tokens with which every prompt begins are fed only once."""

    def is_complete(ids: list[int]) -> bool:
        return len(ids) == REPLY_LENGTH or is_finished(ids)

    def forward(cache: CompressedCache, ids: Tensor) -> Tensor:
        progress.update(ids.shape[1])
        return _quick_logits(cache, ids)

    cache = prefilled.full()
    columns = zip(*(prompt[:-1] for prompt in prompts), strict=False)
    common = [column[0] for column in takewhile(lambda column: len(set(column)) == 1, columns)]
    with stage(description, total=max(map(len, prompts)) + REPLY_LENGTH) as progress:
        replies = [Reply(prompt[len(common) :], is_complete, records=True) for prompt in prompts]
        if common:
            log_probs = forward(cache, torch.tensor([common], device="cpu"))[0].float().log_softmax(1).cpu()
            for reply in replies:
                reply.log_probs.extend(log_probs)
        decode_replies(cache, replies, len(replies), forward)
    return [Turn(prompt, each.ids, torch.stack(each.log_probs)) for prompt, each in zip(prompts, replies, strict=True)]


def divergences(cache: CompressedCache, turns: list[Turn], description: str) -> list[Divergence]:
    """Feed the turns in one pass, each to its own copy of the cache. Short ones are padded at the end, unseen."""
    logger.info("%s...", description)
    cache = copy.deepcopy(cache)
    cache.batch_repeat_interleave(len(turns))
    ids = pad_sequence([turn.fed[0] for turn in turns], batch_first=True, padding_value=turns[0].prompt[0])
    found = []
    for turn, logits in zip(turns, _quick_logits(cache, ids), strict=True):
        by_token = kl_divergence(turn.log_probs, logits[: len(turn.log_probs)])
        found.append(Divergence(*by_token.tensor_split([len(turn.prompt) - 1])))
    return found


def _quick_logits(cache: CompressedCache, ids: Tensor) -> Tensor:
    with quick_products(ids.to(cache.state.history.ids.device)):
        return feed(cache, ids)
