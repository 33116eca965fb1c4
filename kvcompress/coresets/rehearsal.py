"""The options of the default method. It needs a whole model, so its code is in `compression/rehearsal/`."""

from dataclasses import dataclass

from kvcompress.checks import check_count, check_flag
from kvcompress.coresets.base import Method


@dataclass(frozen=True, kw_only=True)
class Rehearsal(Method):
    """Replay some of the context to see which KV entries the model retrieves, and share one budget between all heads.

    Args:
        tokens: How much of the context to replay. More is slower and more accurate, and None replays it all.
            A tight `memory`, about 1/32 or less, replays four times as much, and a long chunked prefill twice.
        subset: Keep only original entries: none is merged, reweighted or refitted.

    Example:
        config = CompressionConfig(Rehearsal(tokens=1024), memory="1/32")
    """

    needs = "queries"
    rehearses = True

    tokens: int | None = 256
    subset: bool = False

    def __post_init__(self) -> None:
        check_flag("subset", self.subset)
        if self.tokens is not None:
            check_count("tokens", self.tokens, 0)
