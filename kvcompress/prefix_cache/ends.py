"""Which prefixes of a prompt are stored.

A compressed cache is fitted to all of its tokens, so it serves only prompts that start with every one of them. An
entry therefore ends some way before its prompt does, where the question has not begun yet.
"""

import threading
from collections import OrderedDict

from kvcompress.prefix_cache.keys import BLOCK, Prompt

MARGIN = 128  # an entry leaves out at least this many of its prompt's last tokens
WORTH_STORING = 256  # unread tokens; fewer are read again each time
REMEMBERED_BLOCKS = 2**15  # of recent prompts, to notice a prefix that several share


def ends_to_store(length: int, stored: int, shared: int) -> list[int]:
    """The lengths of the new entries for a prompt: the part that it shares with another, and all but its end."""
    last = (length - MARGIN) // BLOCK * BLOCK
    shared = min(shared, last)
    ends = []
    if shared - stored >= WORTH_STORING:
        ends.append(shared)
    if length - max([stored, *ends]) >= WORTH_STORING and last >= WORTH_STORING:
        ends.append(last)
    return ends


class RecentPrompts:
    def __init__(self) -> None:
        self._keys: OrderedDict[str, None] = OrderedDict()
        self._lock = threading.Lock()

    def shared_length(self, prompt: Prompt) -> int:
        """How many first tokens this prompt shares with a recent one. It then counts as recent itself."""
        with self._lock:
            shared = max((length for length, key in prompt.keys.items() if key in self._keys), default=0)
            for key in reversed(prompt.keys.values()):  # so that a prompt is forgotten from its end
                self._keys[key] = None
                self._keys.move_to_end(key)
            while len(self._keys) > REMEMBERED_BLOCKS:
                self._keys.popitem(last=False)
        return shared
