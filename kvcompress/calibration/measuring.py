"""What each size costs a model, beside a 4-bit cache, on a text that its profile was not made from."""

from dataclasses import dataclass
from itertools import takewhile
from typing import Self

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.cache import CompressedCache
from kvcompress.calibration.calibrating import evaluating
from kvcompress.calibration.interview import Interview
from kvcompress.calibration.passages import HELD_OUT_LENGTH
from kvcompress.calibration.replies import Divergence, divergences
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.profiles.profile import Profile
from kvcompress.experiments.questions import four_bits
from kvcompress.storage.tensors import storage_bytes

SIZES = ("1/4", "1/8", "1/16", "1/32")
_QUESTIONS = 6


@dataclass(frozen=True)
class Cost:
    share: float  # of the bytes of the 16-bit cache
    kl: float  # nats a token, on the full cache's replies
    standard_error: float  # between questions

    @classmethod
    def of(cls, share: float, turns: list[Divergence]) -> Self:
        sums = torch.stack([turn.on_reply.sum() for turn in turns])
        tokens = sums.new_tensor([len(turn.on_reply) for turn in turns])
        kl = sums.sum() / tokens.sum()
        spread = (sums - kl * tokens).std() * len(turns) ** 0.5 / tokens.sum()
        return cls(share, float(kl), float(spread))


@dataclass(frozen=True)
class Measurement:
    tokens: int  # in the text
    questions: int
    four_bits: Cost
    sizes: dict[str, Cost]  # by `memory`, from large to small

    @property
    def smallest_as_good(self) -> str | None:
        """As the 4-bit cache. A size does not count if a larger one is worse, since that would be luck."""
        as_good = list(takewhile(lambda size: self.sizes[size].kl <= self.four_bits.kl, self.sizes))
        return as_good[-1] if as_good else None


def measure(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, profile: Profile, passages: list[str]
) -> Measurement:
    """The text is compressed in one pass, before any question is known."""
    with evaluating(model):
        interview = Interview(model, tokenizer, passages, HELD_OUT_LENGTH)
        reading = interview.reading
        turns = interview.answers(interview.questions(_QUESTIONS))
        cache = reading.full(four_bits.quantised)
        in_16_bits, in_4_bits = _bytes_of_all_entries(cache)
        peer = Cost.of(in_4_bits / in_16_bits, divergences(cache, turns, "Measuring a 4-bit cache"))
        sizes = {}
        for size in SIZES:
            cache = reading.compressed(CompressionConfig(memory=size, profile=profile))
            sizes[size] = Cost.of(_bytes_held(cache) / in_16_bits, divergences(cache, turns, f"Measuring {size}"))
    return Measurement(reading.ids.shape[1], len(turns), peer, sizes)


def _bytes_of_all_entries(cache: CompressedCache) -> tuple[int, int]:
    """In 16 bits, and in 4."""
    (seq,) = cache.state.sequences()
    heads = [(entries, layer.stored_dims) for index, layer in seq.layers.items() for entries in seq.counts[index]]
    in_16_bits = sum(2 * entries * sum(widths) for entries, widths in heads)
    return in_16_bits, sum(four_bits.quantised_bytes(entries, *widths) for entries, widths in heads)


def _bytes_held(cache: CompressedCache) -> int:
    """Right after a compression. Recurrent states count on neither side."""
    return storage_bytes(cache.state.history, [layer.segment for layer in cache.state.compressed_layers.values()])
