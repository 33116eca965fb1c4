"""The scheduler's view of the prefix store: which entries are in the workers' memory, on disk, or on their way."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from kvcompress.compression.growth import needs_recompute
from kvcompress.integrations.vllm.ledger import Claim, Ledger
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.prefix_cache.ends import RecentPrompts, ends_to_store
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.settings import settings as spelled_out
from kvcompress.prefix_cache.trails import Trails


class Scope(NamedTuple):
    """Requests share entries only within one."""

    salt: str | None = None
    adapter: str | None = None  # its entries stay off the disk, where the name could come to mean other weights


@dataclass(eq=False)
class Visit:
    """One request's use of the store."""

    scope: Scope
    prompt: Prompt
    uses_disk: bool
    shared: int  # first tokens that it has in common with a recent prompt
    outgrown: str | None = None  # the key of an earlier turn of the same chat

    def file(self, key: str) -> str | None:
        return key if self.uses_disk else None


class Catalogue:
    def __init__(self, settings: Settings, model_digests: Sequence[str], ledger: Ledger) -> None:
        self.config = settings.config
        self.disk = settings.disk
        self.ledger = ledger
        self.model_digests = model_digests  # by rank
        self.coming: dict[str, str] = {}  # by key: the ledger's holder that is making or loading it
        self.unreadable: set[str] = set()  # keys of files
        self._spelled_config = spelled_out(self.config)
        self._recent = RecentPrompts()
        self._trails = Trails(self.disk)

    def visit(self, ids: Sequence[int], scope: Scope) -> Visit:
        owner = hashlib.sha256(json.dumps([self._spelled_config, self.model_digests, scope]).encode()).digest()
        prompt = Prompt(owner, torch.tensor(ids, device="cpu"))
        uses_disk = self.disk is not None and scope.adapter is None
        return Visit(scope, prompt, uses_disk, self._recent.shared_length(prompt))

    def longest(self, visit: Visit) -> int:
        """The length of the longest entry that the prompt starts with, wherever that is; or 0."""
        for length, key in reversed(visit.prompt.keys.items()):
            if key in self.ledger.entries or key in self.coming or (visit.uses_disk and self._is_on_disk(key)):
                return length
        return 0

    def route(self, visit: Visit, stored: int) -> tuple[int, list[int]]:
        """Where to start, when an entry of `stored` tokens is in memory; and the lengths of the entries to add."""
        length = len(visit.prompt.ids)
        ends = ends_to_store(length, stored, visit.shared)
        if not ends:
            return stored, []
        if stored and not needs_recompute(
            self.config, self.ledger.entries[visit.prompt.keys[stored]].last_full_prefill, ends[-1]
        ):
            return stored, ends
        ends = ends_to_store(length, 0, visit.shared)
        return 0, [end for end in ends if not needs_recompute(self.config, end, ends[-1])]

    def note_use(self, visit: Visit, key: str) -> None:
        if self._trails.follow(key, visit.file(key), visit.prompt.ids):
            visit.outgrown = key

    def superseded_by(self, visit: Visit) -> str | None:
        """The key of the entry that this request's next one takes the place of, unless others branch from it."""
        key = visit.outgrown
        return None if key is None or self._trails.branches(key, visit.file(key)) else key

    def add(self, visit: Visit, key: str, claim: Claim) -> None:
        """The workers have made an entry."""
        self.ledger.store(key, claim, supersedes=self.superseded_by(visit))
        self.coming.pop(key, None)
        self.unreadable.discard(key)
        self._trails.follow(key, visit.file(key), visit.prompt.ids)

    def cancel(self, holder: str) -> None:
        """It will bring no more entries."""
        self.coming = {key: maker for key, maker in self.coming.items() if maker != holder}

    def _is_on_disk(self, key: str) -> bool:
        return self.disk is not None and key not in self.unreadable and self.disk.has(key)
