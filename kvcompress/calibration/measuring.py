"""What each size costs a model, beside a 4-bit KV cache, on a text that its profile was not made from.

Six questions give only a rough guide. The text is compressed in one pass, which can lose less than the chunks in which
`enable` prefills it. `kvcompress eval questions --profile FILE` measures that path, on people's questions.
"""

from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Self

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.cache import CompressedCache
from kvcompress.calibration.calibrating import evaluating
from kvcompress.calibration.passages import HELD_OUT_LENGTH
from kvcompress.calibration.turns import Divergence, QuestionGenerator, divergences
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.profiles.profile import Profile
from kvcompress.experiments.comparison.sizes import full_cache_bytes_in_16_bits, share_of_16_bits
from kvcompress.experiments.questions import four_bits
from kvcompress.storage.entries import KVEntries

SIZES = ("1/4", "1/8", "1/16", "1/32")
_QUESTIONS = 6


@dataclass(frozen=True)
class Cost:
    share: float  # The cache's bytes over the full cache's in 16 bits.
    kl: float  # In nats per token, on the full cache's replies.
    standard_error: float  # Of `kl`, from how the questions differ.

    @classmethod
    def of(cls, share: float, turns: list[Divergence]) -> Self:
        sums = torch.stack([turn.on_reply.sum() for turn in turns])
        tokens = sums.new_tensor([len(turn.on_reply) for turn in turns])
        kl = sums.sum() / tokens.sum()
        spread = (sums - kl * tokens).std() * len(turns) ** 0.5 / tokens.sum()
        return cls(share, float(kl), float(spread))


@dataclass(frozen=True)
class Measurement:
    tokens: int  # The length of the text.
    questions: int
    four_bits: Cost
    sizes: dict[str, Cost]  # By `memory`, from large to small.

    @property
    def smallest_as_good(self) -> str | None:
        """The smallest size that is as good as the 4-bit cache. It does not count if a larger one is worse."""
        as_good = list(takewhile(lambda size: self.sizes[size].kl <= self.four_bits.kl, self.sizes))
        return as_good[-1] if as_good else None


def measure(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, profile: Profile, passages: list[str]
) -> Measurement:
    """Measure each of `SIZES`. The text is compressed before any question is known."""
    with evaluating(model):
        asker = QuestionGenerator(model, tokenizer, passages, HELD_OUT_LENGTH)
        prefilled = asker.prefilled
        turns = asker.answers(asker.questions(_QUESTIONS))
        cache = prefilled.full(_in_four_bits)
        peer = Cost.of(_four_bit_share(cache), divergences(cache, turns, "Measuring a 4-bit cache"))
        sizes = {}
        for size in SIZES:
            cache = prefilled.compressed(CompressionConfig(memory=size, profile=profile))
            sizes[size] = Cost.of(share_of_16_bits(cache), divergences(cache, turns, f"Measuring {size}"))
    return Measurement(prefilled.ids.shape[1], len(turns), peer, sizes)


def _in_four_bits(_: int, entries: KVEntries) -> KVEntries:
    keys, values = four_bits.quantised(entries.keys, entries.values)
    return replace(entries, keys=keys, values=values)


def _four_bit_share(cache: CompressedCache) -> float:
    (seq,) = cache.state.sequences()
    heads = [(count, layer.stored_dims) for index, layer in seq.layers.items() for count in seq.counts[index]]
    return sum(four_bits.quantised_bytes(count, *dims) for count, dims in heads) / full_cache_bytes_in_16_bits(cache)
