"""The scheduler's view of the prefix cache: which compressed prefixes are in memory, on disk, or being made."""

import hashlib
import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from kvcompress.compression.config import CompressionConfig
from kvcompress.integrations.vllm.folder import Marking, RankFolder
from kvcompress.integrations.vllm.messages import Storing
from kvcompress.integrations.vllm.scheduler.allocator import Allocator
from kvcompress.prefix_cache import turns
from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import BLOCK, Prompt, config_text, digest_of, first_layout_texts, prefix_keys
from kvcompress.prefix_cache.lengths import before_question, part_ends


class Scope(NamedTuple):
    """Requests share stored prefixes only if they have the same scope."""

    salt: str | None = None
    adapter: str | None = None  # its prefixes stay off the disk, where the name could come to mean other weights


@dataclass(eq=False)
class Lookup:
    """One request's use of the prefix cache."""

    prompt: Prompt
    config: CompressionConfig
    owner: str
    disk: DiskTier | None
    on_disk: list[Node] = field(default_factory=list)  # what the folder had for it when it last asked
    in_first_layout: list[Node] = field(default_factory=list)  # nothing is ever added to those files
    unreadable: set[str] = field(default_factory=set)  # the keys that have failed to load since it came
    shared: int = 0  # how many of its first tokens it has in common with a recent prompt
    latest: Node | None = None  # the prefix that it has found or stored last
    awaits: tuple[str, object] | None = None  # a request that was making a prefix for it, and all that it was making

    @property
    def names(self) -> list[str]:
        return list(self.prompt.names.values())

    def can_start_from(self, node: Node) -> bool:
        is_prefix = node.length < len(self.prompt.ids) and self.prompt.names.get(node.length) == node.name
        return is_prefix and node.owner == self.owner


class PrefixIndex:
    def __init__(self, disk: DiskTier | None, model_digests: Sequence[str], allocator: Allocator) -> None:
        self.disk = disk
        self.allocator = allocator
        self.model_digests = model_digests  # by rank
        # By running request, the owner of the prefixes that it is making, and their names by length.
        self.pending: dict[str, tuple[str, dict[int, str]]] = {}

    def start_lookup(self, ids: Sequence[int], config: CompressionConfig, scope: Scope) -> Lookup:
        owner = digest_of("vLLM", config_text(config), *self.model_digests, scope.adapter or "")
        disk = self.disk if scope.adapter is None else None
        lookup = Lookup(Prompt(torch.tensor(ids, device="cpu"), scope.salt), config, owner, disk)
        prefixes = lookup.names[1:]
        recent = self.allocator.index.count_remembered(prefixes)
        self.allocator.index.remember(prefixes)
        if disk is not None:
            lookup.on_disk, recent_on_disk = disk.look_up(lookup.names, prefixes)
            lookup.in_first_layout = list(self._in_first_layout(lookup, disk, scope))
            recent = max(recent, recent_on_disk)
            disk.put(Change(prompt=prefixes))
        if not turns.continued_marks(lookup.prompt, self._known(lookup)):  # a chat shares with its own last turn
            lookup.shared = recent * BLOCK
        return lookup

    def refresh(self, lookup: Lookup) -> None:
        """Ask the folder again, since prefixes come and go while a request waits."""
        if lookup.disk is not None:
            lookup.on_disk, _ = lookup.disk.look_up(lookup.names)

    def longest(self, lookup: Lookup) -> Node | None:
        """Return the prompt's longest stored prefix. Among equals it prefers one in memory, and then the newest."""
        usable = [
            node for node in self._known(lookup) if node.kind != Kind.MARK and node.length < len(lookup.prompt.ids)
        ]
        return max(reversed(usable), key=lambda node: node.length, default=None)

    def is_pending(self, lookup: Lookup, longer_than: int) -> bool:
        """Whether a longer prefix of the prompt is being made."""
        for request, (owner, names) in self.pending.items():
            longer = (length for length in names if longer_than < length < len(lookup.prompt.ids))
            if owner == lookup.owner and any(lookup.prompt.names[length] == names[length] for length in longer):
                lookup.awaits = request, self.pending[request]
                return True
        return False

    def is_still_pending(self, lookup: Lookup) -> bool:
        """Whether the prefix that it last waited for is still being made. This is quick enough to ask in every step."""
        return lookup.awaits is not None and self.pending.get(lookup.awaits[0]) == lookup.awaits[1]

    def expect(self, request: str, lookup: Lookup, lengths: Sequence[int]) -> None:
        if lengths:
            self.pending[request] = lookup.owner, {length: lookup.prompt.names[length] for length in lengths}
        else:
            self.pending.pop(request, None)

    def lengths_to_store(self, lookup: Lookup, compressed: int) -> list[int]:
        # A text that is within its budget moves into a segment too, so it is stored as a quantised one would be.
        return part_ends(replace(lookup.config, bits=8), len(lookup.prompt.ids), compressed, lookup.shared)

    def note_use(self, lookup: Lookup, node: Node) -> None:
        """Mark the prefix that a request starts from: as its chat's, or as a place where prompts part ways."""
        continued = turns.continued_marks(lookup.prompt, self._known(lookup))
        marking = Marking(turns.branch_mark(node))
        if continued:
            marking = Marking(turns.turn_mark(lookup.prompt, node), turns.replaced_marks(lookup.prompt, continued))
        self.allocator.mark(marking)
        if lookup.disk is not None:
            for rank in range(len(self.model_digests)):
                folder = RankFolder(lookup.disk, rank)
                if chain := folder.chain(node.key, lookup.on_disk):
                    folder.put(chain, marking, {})

    def storing(self, lookup: Lookup, key: str, ids: Sequence[int], chain: Collection[str]) -> Storing:
        """Return how to store the segment of `ids`, which may go on into the answer. `chain` has the present keys."""
        prompt = lookup.prompt
        latest = lookup.latest
        in_answer = len(ids) > len(prompt.ids)
        text = Prompt(torch.tensor(ids, device="cpu"), prompt.salt) if in_answer else prompt
        parent = latest.key if latest is not None and latest.key in chain else None
        node = Node(key, parent, text.names[len(ids)], Kind.PART, len(ids), 0, lookup.owner)
        is_shared = len(ids) < before_question(len(prompt.ids))
        mark = turns.branch_mark(node) if is_shared else turns.turn_mark(prompt, node)
        frees = []
        # The prompt's own prefix stays beside the answer's, since the next turn may write the answer otherwise.
        if latest is not None and in_answer == (latest.length > len(prompt.ids)):
            frees.append(turns.turn_mark(prompt, latest).key)
        return Storing(node, Marking(mark, frees), None if lookup.disk is None else list(text.names.values()))

    def _known(self, lookup: Lookup) -> list[Node]:
        files = [node for node in lookup.in_first_layout + lookup.on_disk if node.key not in lookup.unreadable]
        return [node for node in files + self.allocator.named(lookup.names) if node.owner == lookup.owner]

    def _in_first_layout(self, lookup: Lookup, disk: DiskTier, scope: Scope) -> Iterator[Node]:
        for text in first_layout_texts(lookup.config) if disk.first_layout else ():
            namespace = hashlib.sha256(json.dumps([text, self.model_digests, scope]).encode()).digest()
            for length, key in prefix_keys(namespace, lookup.prompt.ids).items():
                if disk.first_layout.has(key):
                    yield Node(key, None, lookup.prompt.names[length], Kind.SAVED_CACHE, length, 0, lookup.owner)
