"""What each layer of a model caches, and what a conversation then takes in a host."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from kvcompress.cache.hf.compat import is_recurrent
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.cli.plan.skeleton import DTYPE
from kvcompress.compression.config import CompressionConfig, may_compress
from kvcompress.integrations.vllm.sizes import Shape, working_bytes
from kvcompress.storage.devices import WorkSizes

FULL, FP8, COMPRESSED = "full", "fp8", "compressed"


@dataclass(frozen=True)
class CachedLayer:
    convolutions: list[Tensor]  # on the meta device, each `[1, channels, kernel size]`
    states: list[Tensor]
    heads: int = 0  # KV heads, if it holds entries of its own
    entry_numbers: int = 0  # of one token in one head
    window: int | None = None
    is_latent: bool = False
    head_dim: int = 0  # of a key or a value, whichever is wider
    is_offloaded: bool = False  # whether it would have a copy under `offload`

    @classmethod
    def of(cls, layer: Any) -> "CachedLayer":
        """Describe a layer of a `CompressedCache`, after a forward pass."""
        recurrent = (layer.conv_states, layer.recurrent_states) if is_recurrent(layer) else ({}, {})
        convolutions, states = ([each for each in by_index.values() if each is not None] for by_index in recurrent)
        if not isinstance(layer, CompressedLayer):
            return cls(convolutions, states)
        window = None if layer.window is None else layer.window.size
        widest = max(layer.head_dims) if layer.heads else 0
        return cls(
            convolutions,
            states,
            layer.heads,
            layer.full_cache_dim,
            window,
            layer.keys_are_values,
            widest,
            layer.is_offloaded,
        )

    @property
    def token_numbers(self) -> int:
        return self.heads * self.entry_numbers

    @property
    def is_recurrent(self) -> bool:
        return bool(self.convolutions or self.states)

    def visible(self, tokens: int) -> int:
        """Return how many of a text's `tokens` the next one attends to."""
        return tokens if self.window is None else min(tokens, self.window - 1)

    @property
    def kind(self) -> str:
        attention = "MLA" if self.is_latent else "full attention"
        if self.window is not None:
            attention = f"a window of {self.window:,} tokens"
        parts = [attention] * bool(self.heads) + ["a recurrent state"] * self.is_recurrent
        return " and ".join(parts) or "no cache of their own"


@dataclass(frozen=True)
class Scenario:
    """What both hosts are asked about."""

    text_config: Any  # transformers' config of the language model
    layers: list[CachedLayer]
    config: CompressionConfig
    tokens: int  # of one conversation
    sizes: WorkSizes  # of the GPU

    @property
    def first_compressed(self) -> int:
        """The length to which a conversation that starts short grows uncompressed."""
        return max(1, min(self.tokens, self.config.min_tokens or 0))

    def shape(self, layer: CachedLayer, count: int) -> Shape:
        """Return the shape of so many layers like this one."""
        group = max(1, self.text_config.num_attention_heads // layer.heads)
        return Shape(count, layer.heads, group, layer.entry_numbers // 2, DTYPE, chunk_tokens=self.sizes.chunk_tokens)

    def working_bytes(self, shape: Shape, sizes: WorkSizes) -> int:
        return working_bytes(self.config, shape, self.tokens + 1, sizes)  # the last token is sampled, but not computed


class Footprint(NamedTuple):
    """The bytes of one conversation in one kind of KV cache."""

    name: str
    held: int  # at rest, or right after a compression
    most: int  # at its peak, just before its first compression or its next
    working: int = 0  # what is set aside once, however many conversations there are


@dataclass(frozen=True)
class HostPlan:
    """With neither caches nor a refusal, the config does not tell."""

    caches: tuple[Footprint, ...] = ()
    notes: tuple[str, ...] = ()
    refusal: str | None = None


def readable(count: int) -> str:
    unit, size = ("GiB", 2**30) if count >= 2**30 else ("MiB", 2**20) if count >= 2**20 else ("KiB", 2**10)
    return f"{count / size:,.1f} {unit}"


def compression_notes(scenario: Scenario, ours: Footprint) -> tuple[str, ...]:
    """Say what a table of footprints leaves out."""
    if not may_compress(scenario.config, scenario.tokens):
        return ("A conversation this short stays exact. Lower --min-tokens to compress it.",)
    if not ours.working:
        return ("Such a conversation is within --memory already, so it stays exact.",)
    return (f"Compression sets aside about {readable(ours.working)} to work in, once for all conversations.",)
