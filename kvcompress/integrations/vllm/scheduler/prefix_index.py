"""The scheduler's index of the prefix cache: which prefixes are in the workers' memory, on disk, or being made."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from kvcompress.compression.config import interval_after
from kvcompress.integrations.vllm.messages import Allocation
from kvcompress.integrations.vllm.scheduler.allocator import Allocator
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.prefix_cache.branches import BranchTracker
from kvcompress.prefix_cache.keys import Prompt, config_text
from kvcompress.prefix_cache.lengths import RecentPrompts, lengths_to_store


class Scope(NamedTuple):
    """Requests share stored prefixes only if they have the same scope."""

    salt: str | None = None
    adapter: str | None = None  # its prefixes stay off the disk, where the name could come to mean other weights


@dataclass(eq=False)
class Lookup:
    """One request's use of the prefix cache."""

    scope: Scope
    prompt: Prompt
    uses_disk: bool
    shared: int  # how many of its first tokens it has in common with a recent prompt
    earlier_turn: str | None = None  # the key of the prefix that an earlier turn of the same chat stored

    def file(self, key: str) -> str | None:
        return key if self.uses_disk else None


class PrefixIndex:
    def __init__(self, settings: Settings, model_digests: Sequence[str], allocator: Allocator) -> None:
        self.config = settings.config
        self.disk = settings.disk
        self.allocator = allocator
        self.model_digests = model_digests  # by rank
        self.pending: dict[str, str] = {}  # by key, the allocator's holder that is making or loading the prefix
        self.unreadable: set[str] = set()  # the keys of files that the workers could not read
        self._config_text = config_text(self.config)
        self._recent = RecentPrompts()
        self._branches = BranchTracker(self.disk)

    def start_lookup(self, ids: Sequence[int], scope: Scope) -> Lookup:
        namespace = hashlib.sha256(json.dumps([self._config_text, self.model_digests, scope]).encode()).digest()
        prompt = Prompt(namespace, torch.tensor(ids, device="cpu"))
        uses_disk = self.disk is not None and scope.adapter is None
        return Lookup(scope, prompt, uses_disk, self._recent.shared_length(prompt))

    def longest(self, lookup: Lookup) -> int:
        """Return the length of the prompt's longest prefix that is in memory, on disk or pending, or 0 if none is."""
        for length, key in reversed(lookup.prompt.keys.items()):
            if key in self.allocator.prefixes or key in self.pending or (lookup.uses_disk and self._is_on_disk(key)):
                return length
        return 0

    def lengths_to_store(self, lookup: Lookup, stored: int) -> list[int]:
        length = len(lookup.prompt.ids)
        if stored and length - stored < interval_after(self.config, stored):
            return []
        return lengths_to_store(length, stored, lookup.shared)

    def note_use(self, lookup: Lookup, key: str) -> None:
        if self._branches.record_use(key, lookup.file(key), lookup.prompt.ids):
            lookup.earlier_turn = key

    def superseded_by(self, lookup: Lookup) -> str | None:
        """Return the key of the prefix that this request's next one replaces, unless other prompts branch from it."""
        key = lookup.earlier_turn
        return None if key is None or self._branches.branches(key, lookup.file(key)) else key

    def add(self, lookup: Lookup, key: str, allocation: Allocation) -> None:
        """Record a prefix that the workers have stored."""
        self.allocator.store(key, allocation, supersedes=self.superseded_by(lookup))
        self.pending.pop(key, None)
        self.unreadable.discard(key)
        self._branches.record_use(key, lookup.file(key), lookup.prompt.ids)

    def cancel(self, holder: str) -> None:
        """Stop waiting for the prefixes that this holder was to make or load."""
        self.pending = {key: maker for key, maker in self.pending.items() if maker != holder}

    def _is_on_disk(self, key: str) -> bool:
        return self.disk is not None and key not in self.unreadable and self.disk.has(key)
