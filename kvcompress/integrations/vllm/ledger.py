"""The scheduler's account of the workers' pages, which keeps them within their limit."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Claim:
    """Stands for one prefix's pages. However many requests and entries share them, they count once."""

    nbytes: int  # in the rank where they take most
    last_full_prefill: int  # the text's length when it was last read from its start


class Ledger:
    """A *holder* is a running request. It holds its present pages, and reserves room for its next ones.

    Entries that nobody holds fill whatever is left, and make way when it is needed, least recently used first.
    """

    def __init__(self, limit: int, on_forget: Callable[[str], None]) -> None:
        self.limit = limit
        self.entries: OrderedDict[str, Claim] = OrderedDict()
        self.held: dict[str, Claim] = {}
        self.reserved: dict[str, int] = {}
        self._on_forget = on_forget

    @property
    def in_use(self) -> int:
        """Bytes that cannot be taken back."""
        return _total(self.held.values()) + sum(self.reserved.values())

    @property
    def nbytes(self) -> int:
        return _total([*self.held.values(), *self.entries.values()]) + sum(self.reserved.values())

    def has_room(self, holder: str, base: Claim | None, nbytes: int) -> bool:
        """Whether a holder of `base` could reserve room for pages of `nbytes` that replace it."""
        return self._spare_beside(holder, base) >= self._least_needed(holder, base, nbytes)

    def reserve(self, holder: str, base: Claim | None, nbytes: int) -> None:
        """Do what `has_room` has allowed. The entry for `base` is given up only if there is no room for both."""
        if base is not None:
            self.held[holder] = base
        keys = self._keys_of(base)
        for key in keys:
            self.entries.move_to_end(key)
        if not keys or self._spare_beside(holder, base) < nbytes:
            nbytes = self._least_needed(holder, base, nbytes)
            for key in keys:
                self.forget(key)
        self.reserved[holder] = nbytes
        self._evict()

    def replace(self, holder: str, claim: Claim) -> None:
        """The holder's next pages are made."""
        self.reserved.pop(holder, None)
        self.held[holder] = claim

    def release(self, holder: str) -> Claim | None:
        self.reserved.pop(holder, None)
        claim = self.held.pop(holder, None)
        for key in self._keys_of(claim):
            self.entries.move_to_end(key)
        return claim

    def store(self, key: str, claim: Claim, supersedes: str | None = None) -> None:
        self.entries[key] = claim
        self.entries.move_to_end(key)
        if supersedes is not None and supersedes in self.entries:
            self.entries.move_to_end(supersedes, last=False)

    def forget(self, key: str) -> None:
        if self.entries.pop(key, None) is not None:
            self._on_forget(key)

    def forget_all(self) -> None:
        for key in list(self.entries):
            self.forget(key)

    def _keys_of(self, claim: Claim | None) -> list[str]:
        return [key for key, entry in self.entries.items() if entry is claim]

    def _spare_beside(self, holder: str, base: Claim | None) -> int:
        held = [*self.held.values(), *([] if base is None else [base])]
        return self.limit - _total(held) - sum(size for name, size in self.reserved.items() if name != holder)

    def _least_needed(self, holder: str, base: Claim | None, nbytes: int) -> int:
        """Pages that nobody else reads are replaced layer by layer, so their bytes serve again."""
        if base is None or any(claim is base for name, claim in self.held.items() if name != holder):
            return nbytes
        return max(0, nbytes - base.nbytes)

    def _evict(self) -> None:
        held = set(self.held.values())
        for key, claim in list(self.entries.items()):
            if self.nbytes <= self.limit:
                return
            if claim not in held:
                self.forget(key)


def _total(claims: Iterable[Claim]) -> int:
    return sum(claim.nbytes for claim in set(claims))
