"""What a request changes in a tier, and the one way in which any tier takes that in."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from kvcompress.prefix_cache.index import Index, Node
from kvcompress.prefix_cache.pieces import Piece


@dataclass(frozen=True, eq=False)
class Change:
    """It has whole chains, because a tier may lack a node that the request has found, or have evicted it since."""

    nodes: Sequence[Node] = ()  # to add or touch, each after its parent
    pieces: Mapping[str, Piece] = field(default_factory=dict)  # by key; a mark has none
    frees: Sequence[str] = ()  # the keys of leaves that these nodes replace
    prompt: Sequence[str] = ()  # the names of a prompt's prefixes, to remember

    def apply(self, index: Index, nodes: Sequence[Node], limit: int) -> list[Node]:
        """Add `nodes`, which are those of its own that fit, and return the nodes that this frees or evicts."""
        for node in nodes:
            index.add(node)
        if self.prompt:
            index.remember(self.prompt)
        is_whole = len(nodes) == len(self.nodes)  # or else it replaces nothing
        freed = [node for key in self.frees if is_whole for node in index.free(key)]
        return freed + (index.evict(limit) if nodes else [])


def fitting(nodes: Iterable[Node], limit: int) -> list[Node]:
    """Return the nodes that fit in `limit` bytes with their ancestors. The others would evict everything in vain."""
    found: dict[str, Node] = {}
    for node in nodes:
        if node.nbytes <= limit and (node.parent is None or node.parent in found):
            found[node.key] = node
            limit -= node.nbytes
    return list(found.values())
