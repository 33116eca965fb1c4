"""The prefix cache's folder, in which each rank has a tree of parts of its own.

The scheduler knows only the first rank's keys, and the other ranks' follow from those. A key is drawn anew for each
compression, so all ranks' parts under one key were made together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Node
from kvcompress.prefix_cache.keys import digest_of
from kvcompress.prefix_cache.pieces import Piece


class Marking(NamedTuple):
    """A request hangs a mark on a prefix, and frees earlier ones. `prefix_cache/turns.py` explains marks."""

    mark: Node
    frees: Sequence[str] = ()


@dataclass(frozen=True)
class RankFolder:
    disk: DiskTier
    rank: int

    def key(self, key: str) -> str:
        return digest_of(key, str(self.rank)) if self.rank else key

    def node(self, node: Node) -> Node:
        parent = node.parent and self.key(node.parent)
        return node._replace(key=self.key(node.key), parent=parent, owner=self.key(node.owner))

    def chain(self, key: str | None, nodes: Sequence[Node]) -> list[Node]:
        """Return this rank's parts of a prefix, from the root on, or none unless all are among `nodes`."""
        by_key = {node.key: node for node in nodes}
        chain: list[Node] = []
        link = key and self.key(key)
        while link in by_key:
            chain.append(by_key[link])
            link = chain[-1].parent
        return chain[::-1] if link is None else []

    def put(self, chain: Sequence[Node], marking: Marking, pieces: Mapping[str, Piece]) -> None:
        """Have a chain written or touched, in the background."""
        self.disk.put(Change([*chain, self.node(marking.mark)], pieces, list(map(self.key, marking.frees))))
