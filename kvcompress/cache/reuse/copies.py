"""A text's offloaded copy in the prefix cache: a chain of its own, with a node for each block of 64 tokens.

Those nodes hold each token's keys, values and surprisal, none of which depends on a later block. So unlike a compressed
part, they serve any prompt as far as it agrees with them, and all texts that start alike store their start once.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import takewhile

import torch
from torch import Tensor

from kvcompress.compression.config import CompressionConfig
from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import BLOCK, Prompt, digest_of
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.prefix_cache.tiers import TieredStore
from kvcompress.storage.offload import OffloadedCopy, OffloadError

_READ_AT_ONCE = 64 * BLOCK  # tokens. Their files are in memory together, besides the copy that they go into
_GROUP = 16 * BLOCK  # tokens whose nodes share one crop of the copy, since a crop takes time in every layer

logger = logging.getLogger(__name__)


class StoredCopy:
    """As much of one prompt's copy as the tiers hold. It is loaded only as far as it is needed."""

    def __init__(
        self, tiers: TieredStore, config: CompressionConfig, prompt: Prompt, owner: str, nodes: Iterable[Node]
    ) -> None:
        """`nodes` are what the look-up found."""
        assert config.offload is not None
        self._tiers = tiers
        found = {node.key for node in nodes}
        self._keys = list(takewhile(found.__contains__, _keys(prompt, owner)))
        self._surprisal: list[Tensor] = []  # by block
        self._missed = 0  # the most tokens that were asked for in vain
        self._remedy = "If that recurs, raise offload_limit or max_disk."
        self.copy = OffloadedCopy.empty(config.offload, config.offload_limit)

    @property
    def tokens(self) -> int:
        """How many tokens it has, unless loading them fails."""
        return len(self._keys) * BLOCK

    def surprisal(self, length: int) -> Tensor:
        return torch.cat(self._surprisal)[:length]

    def load(self, length: int) -> int:
        """Load the first `length` tokens into `copy`, and return how many of them there are."""
        try:
            while self.copy.tokens < min(length, self.tokens):
                self._load_as_far_as(min(length, self.copy.tokens + _READ_AT_ONCE))
        except OffloadError as error:
            self._remedy = str(error)
            del self._keys[self.copy.tokens // BLOCK :]
        if self.copy.tokens < length:
            self._missed = max(self._missed, length)
        return min(length, self.copy.tokens)

    def explain(self, hit: int) -> None:
        """Warn if the prompt's `hit` would have had more tokens, but for what this copy lacks."""
        if hit < self._missed:
            message = "A stored prompt's offloaded copy ends after %d tokens, so the rest will be recomputed. %s"
            logger.warning(message, self.copy.tokens, self._remedy)

    def _load_as_far_as(self, length: int) -> None:
        pieces: list[Piece] = []
        for number in range(self.copy.tokens // BLOCK, min(length, self.tokens) // BLOCK):
            key, disk = self._keys[number], self._tiers.disk
            piece = self._tiers.offloaded.get(key) or (None if disk is None else disk.get(key))
            if piece is None:
                del self._keys[number:]
                break
            pieces.append(piece)
        copy = _held_by(pieces, self.copy)
        self.copy = copy.extended_from([piece.copy_tensors for piece in pieces if piece.length > copy.tokens])
        self._surprisal += [piece.surprisal for piece in pieces if piece.surprisal is not None]


def storing(tiers: TieredStore, copy: OffloadedCopy, surprisal: Tensor, text: Prompt, owner: str) -> Change:
    """Return the change that stores a copy of a text's first blocks. Those that memory holds already are kept."""
    keys = _keys(text, owner)[: copy.tokens // BLOCK]
    pieces = [piece for piece in takewhile(bool, map(tiers.offloaded.get, keys)) if piece is not None]
    group = _held_by(pieces, copy.cropped(0))
    copy = group.joined([copy.part(group.tokens, copy.tokens)])
    surprisal = surprisal.cpu()
    for end in range(group.tokens + BLOCK, copy.tokens + 1, BLOCK):
        if end > group.tokens:
            group = copy.cropped(-(-end // _GROUP) * _GROUP)
        pieces.append(Piece(end, end, surprisal[end - BLOCK : end].clone(), copy=group))
    size = copy.nbytes // len(keys)
    nodes = [
        Node(key, parent, text.names[end], Kind.OFFLOADED, end, size, owner)
        for key, parent, end in zip(keys, [None, *keys], range(BLOCK, copy.tokens + 1, BLOCK), strict=False)
    ]
    return Change(nodes, dict(zip(keys, pieces, strict=True)))


def _held_by(pieces: Sequence[Piece], start: OffloadedCopy) -> OffloadedCopy:
    """Return the copy as far as the last of the `pieces` that is in memory, or else the `start` that they follow."""
    for piece in reversed(pieces):
        if piece.copy is not None:
            return replace(piece.copy.cropped(piece.length), place=start.place)
    return start


def _keys(text: Prompt, owner: str) -> list[str]:
    """Return the key of each block. It digests all the tokens up to the block's end, the model and the config."""
    return [digest_of(owner, name, Kind.OFFLOADED) for length, name in text.names.items() if length]
