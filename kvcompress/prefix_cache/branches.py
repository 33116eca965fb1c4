"""Whether the prompts that use a stored prefix are one growing text, such as a chat, or branch from it.

A chat's third turn stores a longer prefix than its second did. Nobody is likely to need the shorter one again, so it is
*superseded*, and is evicted first. But a document that gets two different questions is a branching point, and must stay
even if one of them grows into a chat.

To tell these apart, each stored prefix has a usage record: the length and hash of the last prompt that used it. Once a
prompt comes that does not continue that one, the record says "branches" for good. Records are also written to the
folder, for other processes.
"""

import re
import threading
from collections import OrderedDict

from torch import Tensor

from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.keys import text_key

REMEMBERED = 2**15  # usage records that are kept in memory
TEMPLATE_ENDING = 12  # a chat template may write this many of a prompt's last tokens differently in the next turn
_BRANCHES = "branches"
_USAGE = re.compile(rf"{_BRANCHES}|\d{{1,12}} [0-9a-f]{{64}}")


class BranchTracker:
    """The usage records. A stored prefix is named by its `key`, and by the key of its `file` if it has one."""

    def __init__(self, disk: DiskTier | None) -> None:
        self._disk = disk
        self._usage: OrderedDict[str, str] = OrderedDict()
        self._lock = threading.Lock()

    def record_use(self, key: str, file: str | None, ids: Tensor) -> bool:
        """Record that the prompt `ids [T]` uses a stored prefix. Returns whether it continues all earlier users.

        With no record yet, that is not known, and it returns False.
        """
        with self._lock:
            old = self._get(key, file)
            continues = old is not None and _continues(old, ids)
            length = len(ids) - TEMPLATE_ENDING
            new = f"{length} {text_key(ids[:length])}" if continues or old is None else _BRANCHES
            self._usage[key] = new
            self._usage.move_to_end(key)
            if len(self._usage) > REMEMBERED:
                self._usage.popitem(last=False)
            if self._disk is not None and file is not None and new != self._disk.read_usage(file):
                self._disk.write_usage(file, new)
        return continues

    def branches(self, key: str, file: str | None) -> bool:
        with self._lock:
            return self._get(key, file) == _BRANCHES

    def _get(self, key: str, file: str | None) -> str | None:
        on_disk = None if self._disk is None or file is None else self._disk.read_usage(file)
        return on_disk if on_disk and _USAGE.fullmatch(on_disk) else self._usage.get(key)


def _continues(usage: str, ids: Tensor) -> bool:
    if usage == _BRANCHES:
        return False
    length, key = usage.split()
    return text_key(ids[: int(length)]) == key
