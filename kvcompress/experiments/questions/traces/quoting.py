"""How exactly a KV cache quotes an agent's trace.

The true answer is fed. If each of its tokens is the most likely one, greedy decoding would have written it.
Under `offload` it is fed token by token, because a longer pass would read the offloaded copy.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.compression.config import interval_after
from kvcompress.experiments.comparison.sizes import share_of_16_bits
from kvcompress.experiments.comparison.variants import Built, Variant
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.harness.shared_prefill import into_segments
from kvcompress.experiments.metrics import kl_divergence
from kvcompress.experiments.questions.offloading import with_taken_back
from kvcompress.experiments.questions.reference import FullCache, after_tokens
from kvcompress.experiments.questions.traces.agent import Quote, Trace
from kvcompress.experiments.replies import Forced, check_logits, decode_replies, feed

TURN_BY_TURN, AT_ONCE = "turn by turn", "read at once"


@torch.no_grad()
def quote_logits(cache: CompressedCache, lead: list[int], quotes: list[Quote], batch_size: int) -> list[Tensor]:
    """For each quote, the logits `[len(answer), vocabulary]` that predict it, on the CPU. The cache stays as it is.

    Each quote is a sequence of its own, and all share the cache's segments. Padding comes at the end, unseen.
    """
    assert cache.state.copies is None
    cache = after_tokens(cache, lead)
    fed = [torch.tensor(quote.cue + quote.answer[:-1]) for quote in quotes]
    by_length = sorted(range(len(quotes)), key=lambda index: len(fed[index]))
    found = {}
    for first in range(0, len(quotes), batch_size):
        chosen = by_length[first : first + batch_size]
        batch = copy.deepcopy(cache)
        batch.batch_repeat_interleave(len(chosen))
        ids = pad_sequence([fed[index] for index in chosen], batch_first=True, padding_value=lead[0])
        needed = ids.shape[1] + 1 - min(len(quotes[index].cue) for index in chosen)
        logits = check_logits(feed(batch, ids, logits_to_keep=needed))
        for index, own in zip(chosen, logits, strict=True):
            start = len(own) - ids.shape[1] + len(quotes[index].cue) - 1
            found[index] = own[start : start + len(quotes[index].answer)].to("cpu", copy=True)
    return [found[index] for index in range(len(quotes))]


def decode_quotes(cache: CompressedCache, lead: list[int], quotes: list[Quote], batch_size: int) -> list[Forced]:
    """Feed each cue as a prompt, and its answer in decode steps. A reply's `log_probs` are those that predict it."""
    replies = [Forced(quote.cue, quote.answer.__eq__, records=True, given=quote.answer) for quote in quotes]
    decode_replies(after_tokens(cache, lead), replies, batch_size)
    return replies


def exact(quotes: list[Quote], logits: list[Tensor]) -> list[int]:
    return [int(own.argmax(1).tolist() == quote.answer) for quote, own in zip(quotes, logits, strict=True)]


class Quoting(FullCache[Trace]):
    @cached_property
    def logits(self) -> list[Tensor]:
        """The full cache's."""
        stored = self.stored(
            f"quotes-{self.context.digest}", lambda: {"logits": torch.cat(self._logits(self.full_in_segments()))}
        )
        return list(stored["logits"].split([len(quote.answer) for quote in self.context.quotes]))

    def measure(self, variant: Variant) -> tuple[Built, Row]:
        built = variant.build(self)
        lead, quotes = self.context.lead, self.context.quotes
        costs: Row = {}
        if variant.config.offload is None:
            logits = self.logits if built.cache is self._cache else self._logits(built.cache)
        else:
            replies = decode_quotes(built.cache, lead, quotes, self.batch_size)
            logits = [torch.stack(reply.log_probs[-len(reply.ids) :]) for reply in replies]
            built, costs = with_taken_back(built, after_tokens(built.cache, lead + quotes[0].cue), replies)
        return built, {
            "exact": exact(quotes, logits),
            "kl": [float(kl_divergence(*pair).sum()) for pair in zip(self.logits, logits, strict=True)],
            "kl_tokens": [len(quote.answer) for quote in quotes],
            "quoted": [quote.kind for quote in quotes],
            "depths": [round(quote.end / len(self.context.prompt), 3) for quote in quotes],
            **costs,
        }

    def _logits(self, cache: CompressedCache) -> list[Tensor]:
        return quote_logits(cache, self.context.lead, self.context.quotes, self.batch_size)


@dataclass(frozen=True)
class Read(Variant):
    """One of our caches, which gets the trace as `generate()` would give it: a prompt a turn, or all in one.

    The last turn sets off a compression, however few tokens wait. So no quote is from exact tokens, in either cache.
    """

    by_turns: bool = True

    def row(self) -> Row:
        return super().row() | {"path": TURN_BY_TURN if self.by_turns else AT_ONCE}

    def build(self, reference: Quoting) -> Built:
        model, trace = reference.model, reference.context
        ids = torch.tensor([trace.prompt], device=model.device)
        cache = CompressedCache(model, self.config)
        state = cache.state
        shares = []
        for end in [*trace.turn_ends * self.by_turns, len(trace.prompt)]:
            if end == len(trace.prompt) and state.num_compressed:
                due = interval_after(self.config, state.history.compressed_at[0])
                state.schedule = replace(state.schedule, waiting=(due,))
            with state.prefilling(end):
                prefill_prompt(model, cache, ids[:, :end])
            if state.num_compressed or end == len(trace.prompt):
                shares.append(share_of_16_bits(cache))
        built = Built(cache, cache.nbytes, shares[-1], most_share=max(shares))
        if not state.num_compressed:  # Each quote would copy the whole cache.
            into_segments(cache)
        return built
