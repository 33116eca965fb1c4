"""How closely a KV cache follows the model's own thinking, which is fed again and compressed as it grows.

Tokens wait exactly between two compressions, so a few long passes leave the cache that decode steps would.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill, prefill_prompt
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.cache.state import CacheState
from kvcompress.experiments.comparison.sizes import share_of_16_bits
from kvcompress.experiments.comparison.variants import FULL, Built, Variant
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.metrics import kl_divergence
from kvcompress.experiments.questions.four_bits import GROUP, quantised
from kvcompress.experiments.questions.peers import Peer
from kvcompress.experiments.questions.reference import FullCache, empty_full_cache
from kvcompress.experiments.questions.traces.thinking import Thinking
from kvcompress.experiments.replies import check_logits, feed
from kvcompress.storage.history import NO_SURPRISAL

_PASS_TOKENS = 128  # The most in a pass. The 4-bit cache quantises after each, as KIVI does.


class Following(FullCache[Thinking]):
    @cached_property
    def logits(self) -> Tensor:
        """The full cache's after each token of the thinking, `[tokens, vocabulary]`."""
        return self.stored(f"thinking-{self.context.digest}", self._follow_in_full)["logits"]

    def measure(self, variant: Variant) -> tuple[Built, Row]:
        """Each figure is a list with an item for each token of the thinking."""
        if variant is FULL:
            scores = self._compare(self.logits.split(_PASS_TOKENS))
            ids = torch.tensor([self.context.prompt + self.context.ids], device=self.model.device)
            cache = prefill(self.model, empty_full_cache(self.model), ids) if self._cache is None else self._cache
            return Built(cache, full_cache_bytes_in_16_bits(cache), 1.0), scores
        if isinstance(variant, Peer):
            cache = empty_full_cache(self.model)
            scores = self._compare(in_four_bits(variant, cache, as_decoded(cache, self.context)))
            layers = cache.state.compressed_layers.values()
            size = sum(each.heads * variant.head_bytes(each, each.seen - each.oldest(each.seen)) for each in layers)
            return Built(cache, size, size / full_cache_bytes_in_16_bits(cache)), scores
        cache = DecodedCache(self.model, variant.config)
        scores = self._compare(as_decoded(cache, self.context))
        return Built(cache, cache.nbytes, share_of_16_bits(cache)), scores

    def _follow_in_full(self) -> dict[str, Tensor]:
        self._cache = empty_full_cache(self.model)
        return {"logits": torch.cat(list(as_decoded(self._cache, self.context)))}

    def _compare(self, passes: Iterable[Tensor]) -> Row:
        kl: list[float] = []
        agreed: list[int] = []
        for logits in passes:
            full = self.logits[len(kl) : len(kl) + len(logits)]
            kl += [float(f"{each:.4g}") for each in kl_divergence(full, logits).tolist()]
            agreed += (full.argmax(1) == logits.argmax(1)).int().tolist()
        return {"kl": kl, "kl_tokens": [1] * len(kl), "agreed": agreed}


def as_decoded(cache: CompressedCache, thinking: Thinking) -> Iterator[Tensor]:
    """Feed an empty cache the prompt and the thinking. Yield the logits `[t, vocabulary]` of each pass, on the CPU."""
    state = cache.state
    with state.prefilling(len(thinking.prompt)):  # As in `generate()`, what follows the prompt is an answer.
        prefill_prompt(state.model, cache, torch.tensor([thinking.prompt], device=state.model.device))
        unfed = torch.tensor([thinking.ids])
        while unfed.numel():
            ids, unfed = unfed.tensor_split([_next_pass(state)], 1)
            yield check_logits(feed(cache, ids))[0].cpu()


def _next_pass(state: CacheState) -> int:
    """A pass ends where a compression is due. The tokens whose queries decoding would record for it come apart."""
    counts = range(1, _PASS_TOKENS + tuning.LATEST_QUERIES)
    due = next((count for count in counts if state.schedule.due(state.history, state.config, count)), None)
    if due is None or not state.config.compresses_answers:
        return _PASS_TOKENS
    return due - tuning.LATEST_QUERIES if due > tuning.LATEST_QUERIES else due


def in_four_bits(peer: Peer, cache: CompressedCache, passes: Iterator[Tensor]) -> Iterator[Tensor]:
    """After each of the full cache's `passes`, quantise its new whole groups in place."""
    done = 0
    for logits in passes:
        yield logits
        end = len(peer.in_four_bits(cache.get_seq_length())) // GROUP * GROUP
        for layer in cache.state.compressed_layers.values():
            new = slice(max(0, done - layer.num_compressed), max(0, end - layer.num_compressed))
            layer.keys[:, :, new], layer.values[:, :, new] = quantised(layer.keys[:, :, new], layer.values[:, :, new])
        done = end


class _DecodedState(CacheState):
    """A decode step measures no surprisal, whereas a longer pass does."""

    def compress(self, due: list[int], undoable: bool = True) -> None:
        self.history.surprisal[:, self.schedule.prompt_end :] = NO_SURPRISAL
        super().compress(due, undoable)


class DecodedCache(CompressedCache):
    state_class = _DecodedState
