"""A batch's offloaded copies, as attachments of a saved cache and back."""

from collections.abc import Sequence
from functools import cache, partial, reduce

from torch import Tensor

from kvcompress.storage.offload import OffloadedCopy
from kvcompress.storage.saved.attachments import Attachment

SavedCopy = tuple[Attachment, ...]  # a copy's parts, in order
_PART_TOKENS = 2048  # these take 136 MiB in an 8B model


def saved_copies(copies: Sequence[OffloadedCopy]) -> list[SavedCopy]:
    """Sequences that share a copy, as beams do, share its attachments. A copy of no tokens has one, for its shapes."""

    @cache
    def saved(copy: OffloadedCopy) -> SavedCopy:
        return tuple(partial(_part, copy, start) for start in range(0, max(1, copy.tokens), _PART_TOKENS))

    return list(map(saved, copies))


def _part(copy: OffloadedCopy, start: int) -> dict[str, Tensor]:
    return copy.part(start, min(start + _PART_TOKENS, copy.tokens)).tensors()


def restored_copies(saved: Sequence[SavedCopy], empty: OffloadedCopy) -> tuple[OffloadedCopy, ...]:
    """Read the copies into the place of the `empty` one."""

    @cache
    def restored(parts: SavedCopy) -> OffloadedCopy:
        return reduce(lambda copy, part: copy.extended_from([part()]), parts, empty)

    return tuple(map(restored, saved))
