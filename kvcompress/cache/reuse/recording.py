"""The nodes that one call has found or made, until it puts them into the prefix cache."""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from kvcompress.cache.hf.host.rope import depends_on_length
from kvcompress.cache.reuse.snapshots import Snapshots
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import Prompt, digest_of
from kvcompress.prefix_cache.pieces import Piece


@dataclass(eq=False)
class Link:
    """A node with its piece. It gets its key late, because that takes the model's identity."""

    kind: str
    name: str
    piece: Piece
    parent: "Link | None"
    key: str | None = None

    @property
    def length(self) -> int:
        return self.piece.length

    def ancestry(self) -> Iterator["Link"]:
        """Yield itself, and then its ancestors."""
        link: Link | None = self
        while link is not None:
            yield link
            link = link.parent


def nodes_of(ends: Iterable[Link], owner: str, note: str) -> dict[Link, Node]:
    """Return the nodes of the chains with these `ends`, each after its parent. Roots get the `note`.

    Two compressions of one text may differ, so a part's key is random. Exact tokens depend on their text and on the
    very part before them, so that is what their keys digest, and requests that compute the same block store it once.
    """
    nodes: dict[Link, Node] = {}
    for end in ends:
        for link in reversed([link for link in end.ancestry() if link not in nodes]):
            parent = None if link.parent is None else link.parent.key
            if link.key is None:
                is_part = link.kind == Kind.PART
                link.key = secrets.token_hex(32) if is_part else digest_of(parent or owner, link.name, link.kind)
            size = link.piece.nbytes
            nodes[link] = Node(link.key, parent, link.name, link.kind, link.length, size, owner, "" if parent else note)
    return nodes


class Recording:
    """Follows a cache as it grows, and takes each of its pieces once."""

    def __init__(self, snapshots: Snapshots, prompt: Prompt) -> None:
        self.snapshots = snapshots
        self.narrowed = 0  # so many tokens may have waited in a narrower dtype, and so are exact no more
        self.text = prompt  # it grows with the answer
        self._last: Link | None = None  # the last part or block

    @property
    def has_lost_copy(self) -> bool:
        """Whether the cache has gone on without its offloaded copy. What it makes then would be a worse hit."""
        state = self.snapshots.state
        return state.config.offload is not None and state.num_compressed > 0 and state.copies is None

    def follow(self, chain: Iterable[tuple[Node, Piece]]) -> Link | None:
        """Go on from a hit, and return its end."""
        link = None
        for node, piece in chain:
            link = Link(node.kind, node.name, piece, link, node.key)
        self._last = link.parent if link is not None and link.kind == Kind.CHECKPOINT else link
        return link

    def take(self, length: int) -> Link | None:
        """Return the end of a chain from which a call can resume after `length` tokens, if the cache can give one."""
        state = self.snapshots.state
        if length < max(1, state.num_compressed) or depends_on_length(state.model, length) or self.has_lost_copy:
            return None
        if length not in self.text.names:
            self.text = Prompt(state.history.ids[0], self.text.salt)
        if not (self._take_part(state.num_compressed) and self._take_blocks(length)):
            return None
        assert self._last is not None
        link = next(link for link in self._last.ancestry() if link.length == length)
        if not self.snapshots.needs_checkpoints:
            return link
        checkpoint = self.snapshots.checkpoint(length)
        return None if checkpoint is None else self._link(Kind.CHECKPOINT, checkpoint, link)

    def _take_part(self, length: int) -> bool:
        earlier = [link for link in self._last.ancestry() if link.kind == Kind.PART] if self._last else []
        if length == (earlier[0].length if earlier else 0):
            return True
        part = self.snapshots.part([link.piece for link in reversed(earlier)]) if length in self.text.names else None
        if part is not None:
            self._last = self._link(Kind.PART, part, earlier[0] if part.is_appended else None)
        return part is not None

    def _take_blocks(self, length: int) -> bool:
        start = self._last.length if self._last else 0
        if start >= length:
            return True
        blocks = None if start < self.narrowed else self.snapshots.blocks(start, length)
        for block in blocks or ():
            self._last = self._link(Kind.BLOCK, block, self._last)
        return blocks is not None

    def _link(self, kind: Kind, piece: Piece, parent: Link | None) -> Link:
        return Link(kind, self.text.names[piece.length], piece, parent)
