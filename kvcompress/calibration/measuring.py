"""What each size costs a model, beside a 4-bit KV cache, on a text that its profile was not made from.

The text begins with an agent's tool calls and their results, which must be quoted exactly. Six questions and a dozen
quotes give only a rough guide. The text is compressed in one pass, which can lose less than the chunks in which
`enable` prefills it. `kvcompress eval questions --profile FILE` measures that path, on more questions.
"""

from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Self

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.calibration.calibrating import evaluating
from kvcompress.calibration.passages import HELD_OUT_LENGTH
from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.turns import Divergence, QuestionGenerator, divergences, within_limit
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.profiles.profile import Profile
from kvcompress.experiments.comparison.sizes import share_of_16_bits
from kvcompress.experiments.comparison.tokens import decode, encode
from kvcompress.experiments.comparison.variants import Built
from kvcompress.experiments.questions import four_bits
from kvcompress.experiments.questions.traces.agent import REQUEST, Quote, Transcript
from kvcompress.experiments.questions.traces.quoting import exact, quote_logits
from kvcompress.experiments.questions.traces.tools import Tools
from kvcompress.storage.entries import KVEntries

SIZES = ("1/4", "1/8", "1/16", "1/32")
_QUESTIONS = 6
_QUOTES = 12
_BATCH = 4  # Quotes of like length go together, so that little padding is fed.
_TOOL_CALLS = 3  # One of each tool. With their results, they are a third of the text.


@dataclass(frozen=True)
class Cost:
    nbytes: int
    share: float  # Of the full cache's bytes in 16 bits.
    seconds: float  # The compression's.
    exact: int  # How many quotes are exact.
    kl: float  # In nats per token, on the full cache's replies.
    standard_error: float  # Of `kl`, from how the questions differ.

    @classmethod
    def of(cls, built: Built, exact: int, turns: list[Divergence]) -> Self:
        sums = torch.stack([turn.on_reply.sum() for turn in turns])
        tokens = sums.new_tensor([len(turn.on_reply) for turn in turns])
        kl = sums.sum() / tokens.sum()
        spread = (sums - kl * tokens).std() * len(turns) ** 0.5 / tokens.sum()
        return cls(built.nbytes, built.share, built.seconds, exact, float(kl), float(spread))


@dataclass(frozen=True)
class Measurement:
    tokens: int  # The length of the text.
    prefill_seconds: float
    questions: int
    quotes: int
    exact_in_full: int  # How many of them the full cache gets right.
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
    tool_text, quotes = _tool_results(tokenizer, within_limit(model, HELD_OUT_LENGTH) // 3)
    with evaluating(model):
        asker = QuestionGenerator(model, tokenizer, passages, HELD_OUT_LENGTH, preamble=tool_text)
        prefilled = asker.prefilled
        turns = asker.answers(asker.questions(_QUESTIONS))
        lead = asker.prompt(REQUEST)

        def count_exact(cache: CompressedCache) -> int:
            with quick_products(torch.tensor(lead, device=model.device)):
                return sum(exact(quotes, quote_logits(cache, lead, quotes, _BATCH)))

        def cost(name: str, built: Built) -> Cost:
            found = divergences(built.cache, turns, f"Measuring {name}")
            return Cost.of(built, count_exact(built.cache), found)

        peer = cost("a 4-bit cache", _four_bit_cache(prefilled))
        sizes = {size: cost(size, _ours(prefilled, CompressionConfig(memory=size, profile=profile))) for size in SIZES}
        in_full = count_exact(prefilled.full())
    return Measurement(prefilled.ids.shape[1], prefilled.seconds, len(turns), len(quotes), in_full, peer, sizes)


def _tool_results(tokenizer: PreTrainedTokenizerBase, tokens: int) -> tuple[str, list[Quote]]:
    line_end = encode(tokenizer, "\n")
    transcript = Transcript(tokenizer, [], line_end, line_end)
    transcript.fill(Tools("all", 0), tokens, tokens // _TOOL_CALLS)
    return decode(tokenizer, transcript.ids).lstrip() + "\n", transcript.quotes(_QUOTES)


def _ours(prefilled: PrefilledText, config: CompressionConfig) -> Built:
    start = prefilled.clock()
    cache = prefilled.compressed(config)
    seconds = prefilled.clock() - start
    return Built(cache, cache.nbytes, share_of_16_bits(cache), seconds)


def _four_bit_cache(prefilled: PrefilledText) -> Built:
    start = prefilled.clock()
    cache = prefilled.full(_in_four_bits)
    seconds = prefilled.clock() - start
    (seq,) = cache.state.sequences()
    heads = [(count, layer.stored_dims) for index, layer in seq.layers.items() for count in seq.counts[index]]
    size = sum(four_bits.quantised_bytes(count, *dims) for count, dims in heads)
    return Built(cache, size, size / full_cache_bytes_in_16_bits(cache), seconds)


def _in_four_bits(_: int, entries: KVEntries) -> KVEntries:
    keys, values = four_bits.quantised(entries.keys, entries.values)
    return replace(entries, keys=keys, values=values)
