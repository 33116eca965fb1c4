"""The prefix cache, as users see it. `reuse/` has what a call does with it."""

import os
from contextlib import AbstractContextManager

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.reuse import old_files
from kvcompress.cache.reuse.call import StoredCall
from kvcompress.prefix_cache.misses import MissExplainer
from kvcompress.prefix_cache.tiers import TieredStore
from kvcompress.storage.offload import offloaded_bytes


class PrefixStore:
    """A prefix cache: it keeps the KV caches of prompts and their answers, so that no shared prefix is prefilled again.

    Pass it to `kvcompress.enable`. Models, threads and processes can share one. Turns and branches share what they have
    in common, so a conversation is held once. When it is full, it evicts the ends of the least recently used texts.

    Exact tokens are reused in blocks of 64, whatever follows them. A compressed part is fitted to all its tokens, so it
    serves only prompts that start with every one of them, and that have `min_tokens`. So put the document first and
    the question last. A prompt of 5,000 tokens is compressed as far as 4,864: the last multiple of 64 that leaves 128
    tokens out, so that the question can change. If two long prompts part ways earlier, the second stores what they
    share for the third.

    With `offload`, a prefix is stored with its offloaded copy, and serves only with it. The copy also serves any other
    prompt as far as their last common block. If that saves prefilling 1,024 tokens, it is compressed anew up to there,
    and the result is stored. That needs a model whose layers all have full attention. Copies stay where `offload` put
    them, outside `max_memory`, until a running call needs their room under `offload_limit`; in a folder with no limit,
    they take up to `max_disk`. They are written to `folder` too, in about half the bytes of the full cache in 16 bits.

    A stored prefix belongs to one config and one model: its architecture, dtype, active adapters, and a checksum of all
    its weights. Each call reads them once for that; on a miss, after its first token. Hooks that alter activations are
    not seen, so give such a model a store of its own.

    The files are in the subfolder `kvcompress-store-2`. A prompt can be recovered from them, so only their owner can
    open them. You may delete the subfolder at any time. A thread writes them in the background, and Python waits for it
    at exit. No fault of the folder fails a request:

    * If a process is killed, what it had yet to write is lost. The next writer removes any leftover, with a warning.
    * If the disk is full or too slow, or another writer holds the lock for 10 seconds, there is a warning, and the
      prefix stays in memory alone.
    * A file that cannot be loaded gives a warning and a miss. It is deleted only if it is damaged, or is not what its
      name says.

    Processes that share a folder need the same user and `max_disk`, which each applies to the whole folder. Across
    machines (untested), that needs atomic renames and file locks, as in NFS version 4.

    Args:
        folder: Where prefixes are also written, so that they outlive the process. With none, they stay in memory.
        max_memory: The most bytes that prefixes take on the model's device, such as "4GiB". With 0, every hit is read
            from disk. What a running call holds does not count, nor do up to 2 GiB that wait to be written.
        max_disk: The most bytes that prefixes take in `folder`, besides the index and what is being written.

    Example:
        kvcompress.enable(model, store=PrefixStore("caches/", max_memory="4GiB", max_disk="50GiB"))
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        max_memory: int | str = "1GiB",
        max_disk: int | str = "10GiB",
    ) -> None:
        self._tiers = TieredStore(folder, max_memory, max_disk)
        self._misses = MissExplainer(self._tiers.disk)

    @property
    def nbytes(self) -> int:
        """The bytes that the stored prefixes take in memory, without their offloaded copies."""
        return self._tiers.memory.nbytes

    @property
    def offloaded_bytes(self) -> int:
        """The bytes of offloaded copies that the store keeps alive, in host memory or in the `offload` folder."""
        return offloaded_bytes(self._tiers.offloaded.copies())

    def flush(self) -> None:
        """Wait until this process has written all its prefixes to the folder, so that other processes can use them.

        Example:
            store.flush()
        """
        if self._tiers.disk is not None:
            self._tiers.disk.flush()

    def migrate(self, model: PreTrainedModel) -> int:
        """Adopt the folder's prefixes of cache format 2 for `model`, as `kvcompress migrate` does. Returns how many.

        Those files record only a sample of the weights, so they serve nobody until you vouch for the model that made
        them. Files that show another model, dtype or adapter are left alone. An interruption loses nothing.

        Example:
            PrefixStore("caches/").migrate(model)
        """
        disk = self._tiers.disk
        return 0 if disk is None else old_files.migrate(disk.first_layout, model)


def reusing(store: PrefixStore, cache: CompressedCache, ids: Tensor, salt: str | None) -> AbstractContextManager[None]:
    """Fill an empty cache with most of the prompt `ids [T]`, for a `generate()` in the block, and store what it adds.

    A stored prefix serves only calls with the `salt` that stored it, so that a hit tells a client nothing of what
    clients with another salt, or with none, have sent.
    """
    return StoredCall(store._tiers, store._misses, cache, ids, salt).running()  # noqa: SLF001


def finish_writing(store: PrefixStore | None) -> None:
    """Flush a store that a model is done with, unless that would mean waiting for another process."""
    if store is not None and (disk := store._tiers.disk) is not None:  # noqa: SLF001
        disk.flush(waits_for_lock=False)
