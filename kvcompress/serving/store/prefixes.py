"""Which prefixes of a prompt are stored, and how a call goes on from one.

A compressed cache is fitted to all of its tokens, so it serves only prompts that start with every one of them. An
entry therefore ends some way before its prompt does, where the question has not begun yet.
"""

import logging
import os
import threading
from collections import OrderedDict
from pathlib import Path

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation import read_prompt
from kvcompress.checks import parse_size
from kvcompress.compression.config import CompressionConfig
from kvcompress.serving.store.disk import DiskTier
from kvcompress.serving.store.keys import BLOCK, identity, prefix_keys
from kvcompress.serving.store.memory import MemoryTier

MARGIN = 128  # an entry leaves out at least this many of its prompt's last tokens
WORTH_STORING = 256  # unread tokens; fewer are read again each time
REMEMBERED_BLOCKS = 2**15  # of recent prompts, to notice a prefix that several share

logger = logging.getLogger(__name__)


class PrefixStore:
    """Compressed prompts, kept so that a later prompt that starts the same way is not read again.

    Pass it to `kvcompress.enable`. Models, threads and processes can share one store. When it is full, the entries
    that were used least recently go first.

    Args:
        folder: Where entries are also written, so that they outlive the process. With none, they stay in memory.
        max_memory: The most bytes that entries take on the model's device, such as "4GiB". With 0, none stay there.
        max_disk: The most bytes that entries take in `folder`.

    Example:
        kvcompress.enable(model, store=PrefixStore("caches/", max_memory="4GiB", max_disk="50GiB"))
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        max_memory: int | str = "1GiB",
        max_disk: int | str = "10GiB",
    ) -> None:
        memory_limit = 0 if str(max_memory) == "0" else parse_size(max_memory, "max_memory")
        disk_limit = parse_size(max_disk, "max_disk")
        self._memory = MemoryTier(memory_limit)
        self._disk = None if folder is None else DiskTier(Path(folder).expanduser().absolute(), disk_limit)
        self._recent_keys: OrderedDict[str, None] = OrderedDict()
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        """Bytes that the entries in memory take."""
        return self._memory.nbytes

    def resume(self, model: PreTrainedModel, config: CompressionConfig, ids: Tensor) -> tuple[CompressedCache, int]:
        """A cache of one's own that holds most of the prompt `ids [T]`, and how many of its tokens were reused."""
        keys = prefix_keys(identity(model, config), ids)
        cache = self.longest(model, config, ids, keys)
        if cache is None:
            cache = CompressedCache(model, config)
        reused = cache.get_seq_length()
        for end in _ends_to_store(len(ids), reused, self._shared_length(keys)):
            read_prompt(model, cache, ids[None, :end])
            if any(cache.state.schedule.waiting):
                cache.compress()
            self._put(keys[end], cache)
        return cache, reused

    def _put(self, key: str, cache: CompressedCache) -> None:
        self._memory.put(key, cache)
        if self._disk is not None:
            self._disk.put(key, cache)
        elif 0 < self._memory.limit < cache.nbytes:
            message = "Could not store a prompt: it takes %d bytes, and max_memory is %d. Raise it, or name a folder."
            logger.warning(message, cache.nbytes, self._memory.limit)

    def longest(
        self, model: PreTrainedModel, config: CompressionConfig, ids: Tensor, keys: dict[int, str]
    ) -> CompressedCache | None:
        """A copy of the longest entry among `keys`, the `prefix_keys` of `ids`."""
        for length, key in reversed(keys.items()):
            cache = self._memory.get(key, model)
            if cache is None and self._disk is not None and self._disk.has(key):
                cache = self._disk.get(key, model, config, ids[:length])
                if cache is not None:
                    self._memory.put(key, cache)
            if cache is not None:
                if self._disk is not None:
                    self._disk.touch(key)
                return cache
        return None

    def _shared_length(self, keys: dict[int, str]) -> int:
        """How many first tokens this prompt shares with a recent one. It then counts as recent itself."""
        with self._lock:
            shared = max((length for length, key in keys.items() if key in self._recent_keys), default=0)
            for key in reversed(keys.values()):  # so that a prompt is forgotten from its end
                self._recent_keys[key] = None
                self._recent_keys.move_to_end(key)
            while len(self._recent_keys) > REMEMBERED_BLOCKS:
                self._recent_keys.popitem(last=False)
        return shared


def _ends_to_store(length: int, reused: int, shared: int) -> list[int]:
    """The lengths of the new entries for a prompt: the part that it shares with another, and all but its end."""
    last = (length - MARGIN) // BLOCK * BLOCK
    shared = min(shared, last)
    ends = []
    if shared - reused >= WORTH_STORING:
        ends.append(shared)
    if length - max([reused, *ends]) >= WORTH_STORING and last >= WORTH_STORING:
        ends.append(last)
    return ends
