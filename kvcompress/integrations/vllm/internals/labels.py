"""Keeping blocks apart in vLLM's prefix cache, when their KV entries depend on more than their text.

A block that was computed beside a compressed segment may serve only requests that go on from that very segment. So we
hash such a request's blocks anew under a *label*, which includes the segment's key, and vLLM's own code then publishes
and finds them, in every KV cache group. A text that is exact from its start has no label, and keeps its stock hashes.
"""

import hashlib
import secrets
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from vllm.v1.request import Request

_COMPRESSED = b"compressed"  # the hash of a block inside the segment starts with this
_PRIVATE = "private"


class _Labelled(NamedTuple):
    label: str
    salt: str | None  # the request's own


class Labels:
    def __init__(self, hash_block_size: int) -> None:
        self.hash_block_size = hash_block_size
        self.weights = ""  # it changes whenever the weights may have, and older blocks could still be found
        self._labelled: dict[str, _Labelled] = {}  # by request

    def salt(self, request: Request) -> str | None:
        """Return the `cache_salt` with which a request came."""
        return self._labelled.get(request.request_id, _Labelled("", request.cache_salt)).salt

    def share(self, request: Request, adapter: str | None, key: str | None, compressed: int) -> None:
        """Let a request share blocks with those that have its adapter's version and its segment."""
        context = self.weights, adapter, key
        self._set(request, repr(context) if any(context) else "", compressed)

    def isolate(self, request: Request) -> None:
        """Let no request find the blocks that this one fills from now on."""
        if not self.is_isolated(request):
            self._set(request, f"{_PRIVATE} {secrets.token_hex()}", 0)

    def is_isolated(self, request: Request) -> bool:
        labelled = self._labelled.get(request.request_id)
        return labelled is not None and labelled.label.startswith(_PRIVATE)

    def forget(self, request: Request) -> None:
        self._labelled.pop(request.request_id, None)

    def _set(self, request: Request, label: str, compressed: int) -> None:
        """Each hash covers the one before it, and the first covers the salt. So the label goes into one of those."""
        old, salt = self._labelled.get(request.request_id) or ("", request.cache_salt)
        if label != old:
            self._labelled[request.request_id] = _Labelled(label, salt)
            digest = hashlib.sha256(repr((label, salt)).encode()).digest()
            request.cache_salt = digest.hex() if label else salt
            count = compressed // self.hash_block_size
            request.block_hashes[:] = [_COMPRESSED + digest + index.to_bytes(4) for index in range(count)]
            request.update_block_hashes()


def count_compressed(block_hashes: Sequence[bytes]) -> int:
    """Count the hashes of the blocks that lie wholly inside a request's segment."""
    return bisect_left(block_hashes, True, key=lambda block_hash: not block_hash.startswith(_COMPRESSED))
