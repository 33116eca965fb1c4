"""Which prefixes of a prompt are stored.

A prompt of 1,000 tokens stores its first 832, because its last 128 or more may be a question that changes, and 832 is
the last multiple of 64 before them. A compressed KV cache is fitted to all of its tokens, so it serves only prompts
that start with every one of them. A prefix that reached into the question would never be hit.
"""

import threading
from collections import OrderedDict

from kvcompress.prefix_cache.keys import BLOCK, Prompt

MARGIN = 128  # a stored prefix leaves out at least this many of its prompt's last tokens
MIN_NEW_TOKENS = 256  # to justify another stored prefix; fewer are recomputed each time
REMEMBERED_BLOCKS = 2**15  # of recent prompts, to notice a prefix that several share


def lengths_to_store(length: int, stored: int, shared: int) -> list[int]:
    """The lengths of the prefixes to store, for a prompt of `length` tokens whose longest hit has `stored`.

    Say that a prompt of 1,000 tokens has no hit, and that its first 512 are `shared` with a recent prompt. It stores
    512 tokens, which a third prompt is likely to share too, and also the usual 832.
    """
    last = (length - MARGIN) // BLOCK * BLOCK
    shared = min(shared, last)
    lengths = []
    if shared - stored >= MIN_NEW_TOKENS:
        lengths.append(shared)
    if length - max([stored, *lengths]) >= MIN_NEW_TOKENS and last >= MIN_NEW_TOKENS:
        lengths.append(last)
    return lengths


class RecentPrompts:
    """The keys of recent prompts' prefixes, whether or not those were stored."""

    def __init__(self) -> None:
        self._keys: OrderedDict[str, None] = OrderedDict()
        self._lock = threading.Lock()

    def shared_length(self, prompt: Prompt) -> int:
        """The length of the prefix that this prompt shares with a recent one. It then counts as recent itself."""
        with self._lock:
            shared = max((length for length, key in prompt.keys.items() if key in self._keys), default=0)
            for key in reversed(prompt.keys.values()):  # so that a prompt is forgotten from its end
                self._keys[key] = None
                self._keys.move_to_end(key)
            while len(self._keys) > REMEMBERED_BLOCKS:
                self._keys.popitem(last=False)
        return shared
