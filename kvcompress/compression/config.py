"""What to compress, how far, and when."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

from kvcompress.checks import check_count, check_flag, parse_share, parse_size
from kvcompress.compression.profiles.profile import Profile
from kvcompress.coresets import METHODS, Method, method_name
from kvcompress.storage.quantiser import BITS

DEFAULT_KEEP = 0.25
SHORTEST_COMPRESSED = 256  # tokens, under a share of memory


@dataclass(frozen=True)
class CompressionConfig:
    """How far and how to compress. Give `memory`, `keep` or `budget`; with none, a quarter of the pairs are kept.

    A *pair* is one token's key and value in one head.

    Args:
        method: A method's name, or a method object from `kvcompress.coresets`.
        keep: Pairs a head, as a share of the tokens seen: 0.25, "25%" or "1/4".
        memory: The most bytes that a row may take right after a compression. It is a size, such as "512MiB", or a
            share of what the stock cache would take in 16 bits, such as "1/16". Pairs are both evicted and rounded.
            Under a share, a text of fewer than 256 tokens is left alone.
        budget: Pairs a head, as a mean over the compressed heads.
        bits: Round every pair but the sinks to 2, 3, 4 or 8 bits a number. If unset, `memory` chooses the widths, and
            `keep` and `budget` round nothing.
        sinks: The first tokens, which draw much attention whatever they say. They are never evicted.
        recent: The last tokens. They are never evicted.
        weighted: Whether a kept pair carries the weight of the evicted pairs that it stands for.
        when: "prefill" counts only input toward the next compression; "always" counts generated tokens too.
        interval: Tokens between compressions.
        heads: The (layer, key-value head) pairs to compress. By default, all.
        seed: The same seed gives the same result.
        profile: The model's `Profile`, or the path of its file. The rehearsal method then loses less at each size.

    Example:
        CompressionConfig(memory="1/16")
        CompressionConfig("halving", keep=0.25, bits=4)
        CompressionConfig(keep=1.0, bits=8)  # quantisation alone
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
    when: Literal["prefill", "always"] = "prefill"
    interval: int = 256
    heads: Iterable[tuple[int, int]] | None = None
    seed: int = 0
    profile: Profile | str | os.PathLike[str] | None = None  # once checked: a `Profile`

    def __post_init__(self) -> None:
        sizes = [name for name in ("memory", "keep", "budget") if getattr(self, name) is not None]
        if len(sizes) > 1:
            raise ValueError(
                f"Both {sizes[0]} and {sizes[1]} were given. Give one: memory for bytes, keep for a share of the "
                "tokens, or budget for pairs a head."
            )
        if not isinstance(self.method, Method):
            object.__setattr__(self, "method", method_name(self.method))
        for name, parse in _PARSERS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, parse(getattr(self, name)))
        if self.budget is not None:
            check_count("budget", self.budget)
        check_count("interval", self.interval)
        for name in ("sinks", "recent", "seed"):
            check_count(name, getattr(self, name), 0)
        check_flag("weighted", self.weighted)
        if self.when not in ("prefill", "always"):
            raise ValueError(f'when must be "prefill" or "always", not {self.when!r}.')
        if self.profile is not None and not method_of(self).rehearses:
            raise ValueError("A profile guides only the rehearsal method. Drop the profile, or the other method.")

    @property
    def quantises(self) -> bool:
        """Whether pairs are rounded. Sliding layers are then compressed too."""
        return self.memory is not None or self.bits is not None

    @property
    def memory_bytes(self) -> int | None:
        """`memory` in bytes, if it was given as a size."""
        return parse_size(self.memory, "memory") if isinstance(self.memory, str) else None

    @property
    def memory_share(self) -> float | None:
        """`memory` as a share of the 16-bit cache, if it was given as one."""
        return self.memory if isinstance(self.memory, float) else None

    @classmethod
    def paper(cls, method: str | Method, keep: float | str | None = None, **settings: Any) -> Self:
        """The paper's protocol: its own form of the method, with no sinks, no recent window and no weights.

        `method` and `keep` are the constructor's, and `settings` are any of its other arguments.

        Example:
            CompressionConfig.paper("halving", keep=0.25, seed=1)
        """
        if isinstance(method, str):
            papers_form = METHODS[method_name(method)]()
            if papers_form != papers_form.for_model():
                method = papers_form
        return cls(method, keep, **{"sinks": 0, "recent": 0, "weighted": False, **settings})


def method_of(config: CompressionConfig) -> Method:
    return METHODS[config.method].for_model() if isinstance(config.method, str) else config.method


def profile_of(config: CompressionConfig) -> Profile | None:
    return config.profile if isinstance(config.profile, Profile) else None


def may_compress(config: CompressionConfig, tokens: int) -> bool:
    """Whether a text of this length can be over its size."""
    if config.memory_share is not None:
        return tokens >= SHORTEST_COMPRESSED
    return tokens > 0 and (config.quantises or target_size(config, tokens) < tokens)


def target_size(config: CompressionConfig, tokens: int) -> int:
    """Pairs a head after `tokens` tokens, protected ones included."""
    size = config.budget or math.floor(float(config.keep or DEFAULT_KEEP) * tokens + 1e-9)
    return min(tokens, max(size, config.sinks + config.recent, 1))


def parse_memory(value: object) -> float | str:
    """A share as a float, or a size as text in bytes."""
    with suppress(ValueError):
        return parse_share(value)
    with suppress(ValueError):
        return f"{parse_size(value, 'memory')}B"
    raise ValueError(
        f"memory must be a share in (0, 1], such as 1/16 or 6%, or a size, such as 512MiB or 2GB, not {value!r}."
    )


def _parse_bits(value: object) -> int:
    if str(value).strip() not in map(str, BITS):
        raise ValueError(f"bits must be 2, 3, 4 or 8, not {value!r}. Leave it out to let memory choose the widths.")
    return int(str(value))


def _parse_heads(heads: Iterable[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    try:
        entries = [(layer, head) for layer, head in heads]
    except (TypeError, ValueError):
        raise ValueError(f"heads must be (layer, head) pairs, such as [(0, 1), (3, 0)], not {heads!r}.") from None
    if not entries:
        raise ValueError("heads is empty, so nothing would be compressed. Pass None for all heads.")
    for layer, head in entries:
        check_count("A layer in heads", layer, 0)
        check_count("A head in heads", head, 0)
    return tuple(sorted({(int(layer), int(head)) for layer, head in entries}))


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
}
