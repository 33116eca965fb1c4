"""The names of a prompt's prefixes. A name stands for every token of the prefix, the model and the config."""

import hashlib

import torch
from torch import Tensor

BLOCK = 64  # a stored prefix is a whole number of blocks of this many tokens


class Prompt:
    """One request's tokens `ids [T]`, as a store sees them.

    `owner` is a digest of all that shapes a cache besides its tokens. `place` names the devices that the cache must be
    on, which matter only in memory. An earlier release named the same model's files after `older_owner`.
    """

    def __init__(self, owner: bytes, ids: Tensor, place: str = "", older_owner: bytes | None = None) -> None:
        self.ids = ids.cpu().long()
        self.place = place
        self.keys = prefix_keys(owner, self.ids)
        self.older_keys = {} if older_owner is None else prefix_keys(older_owner, self.ids)
        self.outgrown = 0  # the length of the entry that its next one would supersede; `Tiers` sets it

    def starts_with(self, ids: Tensor) -> bool:
        return torch.equal(self.ids[: len(ids)], ids.cpu().long())


def text_key(ids: Tensor) -> str:
    """The key of `ids [T]` with no owner."""
    return hashlib.sha256(ids.cpu().numpy().astype("<i4").tobytes()).hexdigest()


def prefix_keys(owner: bytes, ids: Tensor) -> dict[int, str]:
    """By length, shortest first: the key of each prefix of `ids [T]` that leaves at least one token to feed."""
    tokens = ids.cpu().numpy().astype("<i4")
    digest = hashlib.sha256(owner)
    keys = {}
    for end in range(BLOCK, len(tokens), BLOCK):
        digest.update(tokens[end - BLOCK : end].tobytes())
        keys[end] = digest.hexdigest()
    return keys
