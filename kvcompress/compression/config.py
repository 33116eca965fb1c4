"""The settings that say how far, how and when a KV cache is compressed."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self

from kvcompress import tuning
from kvcompress.checks import check_count, check_flag, parse_share, parse_size
from kvcompress.compression.profiles.profile import Profile
from kvcompress.coresets import METHODS, Method, method_name
from kvcompress.storage.offload import parse_offload
from kvcompress.storage.quantiser import BITS

DEFAULT_MEMORY = "1/8"
PAPER_KEEP = 0.25  # the paper counts entries, not bytes
SERVING_MIN_TOKENS = 4096  # a shorter text has too small a cache to repay its compression
SHORTEST_COMPRESSED = 256  # tokens; under a share of memory, a shorter text is left alone


@dataclass(frozen=True)
class CompressionConfig:
    """How far and how to compress a KV cache.

    Give the size as one of `memory`, `keep` and `budget`. With none of them, it is `memory="1/8"`. A *KV entry* is
    one token's key and value in one KV head. A config is frozen.

    Example:
        CompressionConfig(memory="1/16")  # evict and quantise, within a budget of bytes
        CompressionConfig(memory="1/32", offload="cpu")  # and keep every token in host memory, for later turns
        CompressionConfig("halving", keep=0.25, bits=4)  # another method, at one bit width
        CompressionConfig(keep=1.0, bits=8)  # quantisation alone

    Args:
        method: A method's name in any letter case, or a method object from `kvcompress.coresets`.
        keep: How many entries each head keeps, as a share of the tokens seen: 0.25, "25%" or "1/4". The count is
            rounded down. Under rehearsal it is a mean, because the heads share one budget.
        memory: The most bytes that each sequence may take right after a compression, which both evicts and quantises
            entries. Later tokens stay uncompressed until the next one. It is a size, such as "512MiB" or "2GB", or a
            share, such as "1/16", 0.0625 or "6%". A share is of the full cache in 16 bits, sliding layers included, so
            "1/16" is 1/32 of a float32 model's cache. Under a share, a text of fewer than 256 tokens is left alone.
            Recurrent states are outside the budget. The protected entries and the bookkeeping are a floor: a share
            below it gives the floor, and a size below it is an error, or a warning in a later compression.
        budget: How many entries each head keeps, as a mean over the compressed heads.
        bits: Quantise the entries to 2, 3, 4 or 8 bits a number; the sinks get 8. If it is unset, only `memory`
            quantises. Rehearsal then chooses each entry's bit width, and the other methods use 4 bits.
        sinks: How many of the first tokens are protected from eviction, because they draw much attention whatever they
            say.
        recent: How many of the last tokens are protected from eviction. Protected entries count toward the size.
        weighted: Whether a kept entry carries a log-weight for the evicted entries that it stands for. Without weights,
            rehearsal keeps a plain subset.
        min_tokens: A text stays exact until it has this many tokens. If it is unset, that is 4096 under `enable` and
            in the servers, and 0 everywhere else.
        when: With "prefill", the cache is compressed after the first pass, and whenever `interval` more tokens of input
            have come. Input is the prompt in `generate()`, and any pass of several tokens in a plain call. With
            "always", generated tokens count too. If it is unset, they count under `memory` alone.
        interval: How many tokens wait uncompressed before the next compression. If it is unset, that is 256. Under a
            share of `memory` it grows with the text, to 1024 from 4096 tokens on.
        heads: The (layer, KV head) pairs to compress; by default, all. The other heads count toward `memory` too, and a
            share that they exceed is an error.
        seed: The same seed gives the same result on one machine. Torch's generator is left alone.
        profile: The model's `Profile`, or the path of its file, with which rehearsal loses less. Other methods refuse
            it.
        offload: "cpu" or a folder, where a copy of every compressed token is kept at 8 bits. Each new turn reads that
            copy, and takes back to the device the entries that it attended to.
        offload_limit: The most bytes that all this process's copies may take in that place, such as "20GiB". If it is
            unset, that is half of the machine's memory, or no limit for a folder. A cache that reaches it warns, and
            goes on without its copy.
    """

    method: str | Method = "rehearsal"
    keep: float | str | None = None
    _: KW_ONLY
    memory: float | int | str | None = None  # once checked: a float is a share, and text is a size in bytes
    budget: int | None = None
    bits: int | None = None
    sinks: int = 4
    recent: int = 32
    weighted: bool = True
    min_tokens: int | None = None
    when: Literal["prefill", "always"] | None = None
    interval: int | None = None
    heads: Iterable[tuple[int, int]] | None = None
    seed: int = 0
    profile: Profile | str | os.PathLike[str] | None = None  # once checked: a `Profile`
    offload: str | os.PathLike[str] | None = None  # once checked: "cpu", or an absolute path
    offload_limit: int | str | None = None  # once checked: text, which is a size in bytes

    def __post_init__(self) -> None:
        sizes = [name for name in ("memory", "keep", "budget") if getattr(self, name) is not None]
        if len(sizes) > 1:
            raise ValueError(
                f"Both {sizes[0]} and {sizes[1]} were given. Give one: memory for bytes, keep for a share of the "
                "tokens, or budget for a number of entries per head."
            )
        if not sizes:
            object.__setattr__(self, "memory", DEFAULT_MEMORY)
        if not isinstance(self.method, Method):
            object.__setattr__(self, "method", method_name(self.method))
        for name, parse in _PARSERS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, parse(getattr(self, name)))
        for name, least in (("budget", 1), ("interval", 1), ("min_tokens", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        for name in ("sinks", "recent", "seed"):
            check_count(name, getattr(self, name), 0)
        check_flag("weighted", self.weighted)
        if self.when not in ("prefill", "always", None):
            raise ValueError(f'when must be "prefill" or "always", not {self.when!r}.')
        if self.profile is not None and not method_of(self).rehearses:
            raise ValueError("A profile guides only the rehearsal method. Drop the profile, or the other method.")
        if self.offload_limit is not None and self.offload is None:
            raise ValueError('offload_limit was given without offload. Add offload="cpu", or drop the limit.')

    @property
    def quantises(self) -> bool:
        """Whether entries are quantised. Sliding layers are then compressed too."""
        return self.memory is not None or self.bits is not None

    @property
    def compresses_answers(self) -> bool:
        """Whether generated tokens count toward the next compression."""
        return self.memory is not None if self.when is None else self.when == "always"

    @property
    def memory_bytes(self) -> int | None:
        """`memory` in bytes, if it was given as a size."""
        return parse_size(self.memory, "memory") if isinstance(self.memory, str) else None

    @property
    def memory_share(self) -> float | None:
        """`memory` as a share of the full cache in 16 bits, if it was given as one."""
        return self.memory if isinstance(self.memory, float) else None

    @classmethod
    def paper(cls, method: str | Method, keep: float | str | None = None, **settings: Any) -> Self:
        """Return the paper's protocol: its own form of the method, with no protected entries and no weights.

        `method` and `keep` are the constructor's, and `settings` are any of its other arguments. With no size, a
        quarter of the entries are kept. Each head keeps at least one.

        Example:
            CompressionConfig.paper("halving", keep=0.25, seed=1)
        """
        if isinstance(method, str):
            papers_form = METHODS[method_name(method)]()
            if papers_form != papers_form.for_model():
                method = papers_form
        if keep is None and settings.get("memory") is None and settings.get("budget") is None:
            keep = PAPER_KEEP
        return cls(method, keep, **{"sinks": 0, "recent": 0, "weighted": False, **settings})


def method_of(config: CompressionConfig) -> Method:
    return METHODS[config.method].for_model() if isinstance(config.method, str) else config.method


def profile_of(config: CompressionConfig) -> Profile | None:
    return config.profile if isinstance(config.profile, Profile) else None


def for_serving(config: CompressionConfig) -> CompressionConfig:
    """Return the config as `enable` and the servers use it. They get all traffic, and most of that is short."""
    return replace(config, min_tokens=SERVING_MIN_TOKENS) if config.min_tokens is None else config


def interval_after(config: CompressionConfig, compressed_at: int) -> int:
    """Return how many tokens wait for the next compression, if the last one came after `compressed_at` tokens."""
    if config.interval is not None:
        return config.interval
    if config.memory_share is None:
        return tuning.MIN_INTERVAL
    steps = compressed_at // (tuning.WAITING_ONE_IN * tuning.MIN_INTERVAL)
    return min(max(1, steps) * tuning.MIN_INTERVAL, tuning.MAX_INTERVAL)


def may_compress(config: CompressionConfig, tokens: int) -> bool:
    """Whether a text of this length can be over its budget."""
    if tokens < (config.min_tokens or 0):
        return False
    if config.memory_share is not None:
        return tokens >= SHORTEST_COMPRESSED
    return tokens > 0 and (config.quantises or target_size(config, tokens) < tokens)


def target_size(config: CompressionConfig, tokens: int) -> int:
    """Return how many entries a head keeps after `tokens` tokens, protected ones included."""
    size = config.budget or math.floor(float(config.keep or 1) * tokens + 1e-9)
    return min(tokens, max(size, config.sinks + config.recent, 1))


def parse_memory(value: object) -> float | str:
    """Return a share as a float, or a size as text in bytes, such as "1024B"."""
    with suppress(ValueError):
        return parse_share(value)
    with suppress(ValueError):
        return f"{parse_size(value, 'memory')}B"
    raise ValueError(
        f"memory must be a share in (0, 1], such as 1/16 or 6%, or a size, such as 512MiB or 2GB, not {value!r}."
    )


def _parse_bits(value: object) -> int:
    if str(value).strip() not in map(str, BITS):
        raise ValueError(f"bits must be 2, 3, 4 or 8, not {value!r}. Leave it out to have bit widths chosen.")
    return int(str(value))


def _parse_heads(heads: Iterable[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    try:
        pairs = [(layer, head) for layer, head in heads]
    except (TypeError, ValueError):
        raise ValueError(f"heads must be (layer, head) pairs, such as [(0, 1), (3, 0)], not {heads!r}.") from None
    if not pairs:
        raise ValueError("heads is empty, so nothing would be compressed. Pass None for all heads.")
    for layer, head in pairs:
        check_count("A layer in heads", layer, 0)
        check_count("A head in heads", head, 0)
    return tuple(sorted({(int(layer), int(head)) for layer, head in pairs}))


def _parse_profile(profile: object) -> Profile:
    if isinstance(profile, str | os.PathLike):
        return Profile.load(profile)
    if not isinstance(profile, Profile):
        raise TypeError(f"profile must be a Profile or the path of one, not {profile!r}. See kvcompress.calibrate.")
    return profile


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "keep": parse_share,
    "memory": parse_memory,
    "bits": _parse_bits,
    "heads": _parse_heads,
    "profile": _parse_profile,
    "offload": parse_offload,
    "offload_limit": lambda size: f"{parse_size(size, 'offload_limit')}B",
}
