"""Whether the prompts that use an entry are one growing text, such as a chat, or branch from it.

A longer entry supersedes one of the first kind alone. An entry's *trail* is the length and key of the last prompt that
used it, until one comes that does not continue it. The folder keeps trails too, for other processes.
"""

import re
import threading
from collections import OrderedDict

from torch import Tensor

from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.keys import text_key

REMEMBERED = 2**15  # trails in memory
TEMPLATE_ENDING = 12  # a chat template may write so many of a prompt's last tokens differently in the next turn
_BRANCHES = "branches"
_TRAIL = re.compile(rf"{_BRANCHES}|\d{{1,12}} [0-9a-f]{{64}}")


class Trails:
    """An entry is named by its `key`, and by the key of its `file` if it has one."""

    def __init__(self, disk: DiskTier | None) -> None:
        self._disk = disk
        self._trails: OrderedDict[str, str] = OrderedDict()
        self._lock = threading.Lock()

    def follow(self, key: str, file: str | None, ids: Tensor) -> bool:
        """Note that the prompt `ids [T]` uses an entry. Returns whether it is known to continue all that did before."""
        with self._lock:
            old = self._get(key, file)
            continues = old is not None and _continues(old, ids)
            length = len(ids) - TEMPLATE_ENDING
            new = f"{length} {text_key(ids[:length])}" if continues or old is None else _BRANCHES
            self._trails[key] = new
            self._trails.move_to_end(key)
            if len(self._trails) > REMEMBERED:
                self._trails.popitem(last=False)
            if self._disk is not None and file is not None and new != self._disk.trail(file):
                self._disk.leave_trail(file, new)
        return continues

    def branches(self, key: str, file: str | None) -> bool:
        with self._lock:
            return self._get(key, file) == _BRANCHES

    def _get(self, key: str, file: str | None) -> str | None:
        on_disk = None if self._disk is None or file is None else self._disk.trail(file)
        return on_disk if on_disk and _TRAIL.fullmatch(on_disk) else self._trails.get(key)


def _continues(trail: str, ids: Tensor) -> bool:
    if trail == _BRANCHES:
        return False
    length, key = trail.split()
    return text_key(ids[: int(length)]) == key
