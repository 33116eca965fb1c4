"""What to compress, how far, and when."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

from kvcompress.checks import check_count, check_flag, parse_share
from kvcompress.coresets import METHODS, Method, method_name
from kvcompress.hf.layer import CompressedLayer

DEFAULT_KEEP = 0.25


@dataclass(frozen=True)
class CompressionConfig:
    """Settings of a `CompressedCache`. Give `keep` or `budget`; with neither, a quarter is kept."""

    method: str | Method = "rehearsal"
    keep: float | str | None = None  # share of the tokens seen
    _: KW_ONLY
    budget: int | None = None  # pairs a head, as a mean over the compressed heads
    sinks: int = 4  # first tokens, never evicted
    recent: int = 32  # last tokens, never evicted
    weighted: bool = True  # a kept pair carries the log-weight of the pairs that it stands for
    when: Literal["prefill", "always"] = "prefill"  # "always" counts generated tokens toward the next compression
    heads: Iterable[tuple[int, int]] | None = None  # the (layer, key-value head) pairs to compress; None is all
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            object.__setattr__(self, "method", method_name(self.method))
        if self.keep is not None and self.budget is not None:
            raise ValueError("Both keep and budget were given. Give one: a share of the tokens, or pairs a head.")
        if self.keep is not None:
            object.__setattr__(self, "keep", parse_share(self.keep))
        if self.budget is not None:
            check_count("budget", self.budget)
        for name in ("sinks", "recent", "seed"):
            check_count(name, getattr(self, name), 0)
        check_flag("weighted", self.weighted)
        if self.when not in ("prefill", "always"):
            raise ValueError(f'when must be "prefill" or "always", not {self.when!r}.')
        if self.heads is not None:
            object.__setattr__(self, "heads", _parse_heads(self.heads))

    @classmethod
    def paper(cls, method: str | Method, keep: float | str | None = None, **settings: Any) -> Self:
        """The paper's protocol: its own form of the method, with no sinks, no recent window and no weights."""
        if isinstance(method, str):
            papers_form = METHODS[method_name(method)]()
            if papers_form != papers_form.for_model():
                method = papers_form
        return cls(method, keep, **{"sinks": 0, "recent": 0, "weighted": False, **settings})


def method_of(config: CompressionConfig) -> Method:
    return METHODS[config.method].for_model() if isinstance(config.method, str) else config.method


def target_size(config: CompressionConfig, tokens: int) -> int:
    """Pairs a head after `tokens` tokens, protected ones included."""
    size = config.budget or math.floor(float(config.keep or DEFAULT_KEEP) * tokens + 1e-9)
    return min(tokens, max(size, config.sinks + config.recent, 1))


def check_heads(config: CompressionConfig, layers: list[Any], count: int) -> None:
    for layer, head in config.heads or ():
        if layer >= len(layers) or head >= count:
            raise ValueError(
                f"Head ({layer}, {head}) does not exist: the model has layers 0-{len(layers) - 1} "
                f"and key-value heads 0-{count - 1}."
            )
        if not isinstance(layers[layer], CompressedLayer):
            usable = [index for index, other in enumerate(layers) if isinstance(other, CompressedLayer)]
            raise ValueError(f"Layer {layer} has no full attention, so it is never compressed. Choose from {usable}.")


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
