"""What a KV cache with `offload` costs, and the plain method that is given as many bytes on the device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.experiments.comparison.variants import Built, Variant
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.replies import Reply, check_offloaded


def with_taken_back(built: Built, asked: CompressedCache, replies: Sequence[Reply]) -> tuple[Built, Row]:
    """Add what a question takes back to the cache's size, and return the row's fields about offloading.

    `asked` is the cache after one question. The question's own entries count in no row, so they are left out here too.
    """
    check_offloaded(asked)
    tokens = asked.get_seq_length() - built.cache.get_seq_length()
    layers = asked.state.compressed_layers.values()
    nbytes = asked.nbytes - tokens * sum(each.heads * sum(each.stored_dims) * each.keys.itemsize for each in layers)
    full_bytes = full_cache_bytes_in_16_bits(built.cache)
    share = built.share + (nbytes - built.nbytes) / full_bytes
    row = {
        "offloaded_bytes": built.cache.offloaded_bytes,
        "offloaded_share": built.cache.offloaded_bytes / full_bytes,
        "taken_back": max(reply.taken_back for reply in replies),
    }
    return built._replace(nbytes=nbytes, share=share, most_share=built.most_share and max(built.most_share, share)), row


@dataclass(frozen=True, kw_only=True)
class SameBytes(Variant):
    """It stands for a plain cache whose size is known only once the `offloaded` one is measured."""

    offloaded: Variant

    @classmethod
    def beside(cls, offloaded: Variant) -> Self:
        return cls(offloaded.method, offloaded.config, offloaded=offloaded)

    @property
    def label(self) -> str:
        return self.offloaded.label.replace(", offload", ", same bytes without offload", 1)

    def sized(self, share: float) -> Variant:
        return replace(self.offloaded, config=replace(self.config, memory=min(share, 1.0), offload=None))
