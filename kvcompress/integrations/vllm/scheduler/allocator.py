"""The scheduler's account of the workers' compressed segments, which keeps them within their limit."""

from collections import OrderedDict
from collections.abc import Callable, Iterable

from kvcompress.integrations.vllm.messages import Allocation


class Allocator:
    """It counts bytes for *holders*, which are running requests and files that are being loaded.

    A holder holds its present segment, and reserves room for its next one. Stored prefixes that nobody holds fill
    whatever is left, and the least recently used are dropped when the room is needed.
    """

    def __init__(self, limit: int, on_forget: Callable[[str], None]) -> None:
        self.limit = limit
        self.prefixes: OrderedDict[str, Allocation] = OrderedDict()
        self.held: dict[str, Allocation] = {}
        self.reserved: dict[str, int] = {}
        self._on_forget = on_forget

    @property
    def in_use(self) -> int:
        """The bytes that dropping idle prefixes would not free."""
        return _total(self.held.values()) + sum(self.reserved.values())

    @property
    def nbytes(self) -> int:
        return _total([*self.held.values(), *self.prefixes.values()]) + sum(self.reserved.values())

    def has_room(self, holder: str, base: Allocation | None, nbytes: int) -> bool:
        """Whether a holder of `base` could reserve room for a segment of `nbytes` that replaces it."""
        return self._free_beside(holder, base) >= self._least_needed(holder, base, nbytes)

    def hold(self, holder: str, base: Allocation | None) -> None:
        if base is not None:
            self.held[holder] = base

    def reserve(self, holder: str, base: Allocation | None, nbytes: int) -> None:
        """Do what `has_room` has allowed. The stored prefix of `base` is dropped only if there is no room for both."""
        self.hold(holder, base)
        keys = self._keys_of(base)
        for key in keys:
            self.prefixes.move_to_end(key)
        if not keys or self._free_beside(holder, base) < nbytes:
            nbytes = self._least_needed(holder, base, nbytes)
            for key in keys:
                self.forget(key)
        self.reserved[holder] = nbytes
        self._drop_idle_prefixes()

    def replace(self, holder: str, allocation: Allocation) -> None:
        """Turn the holder's reservation into the segment that the workers have made."""
        self.reserved.pop(holder, None)
        self.held[holder] = allocation

    def release(self, holder: str) -> Allocation | None:
        self.reserved.pop(holder, None)
        allocation = self.held.pop(holder, None)
        for key in self._keys_of(allocation):
            self.prefixes.move_to_end(key)
        return allocation

    def store(self, key: str, allocation: Allocation, supersedes: str | None = None) -> None:
        self.prefixes[key] = allocation
        self.prefixes.move_to_end(key)
        if supersedes is not None and supersedes in self.prefixes:
            self.prefixes.move_to_end(supersedes, last=False)

    def forget(self, key: str) -> None:
        if self.prefixes.pop(key, None) is not None:
            self._on_forget(key)

    def forget_all(self) -> None:
        for key in list(self.prefixes):
            self.forget(key)

    def _keys_of(self, allocation: Allocation | None) -> list[str]:
        return [key for key, stored in self.prefixes.items() if stored is allocation]

    def _free_beside(self, holder: str, base: Allocation | None) -> int:
        held = [*self.held.values(), *([] if base is None else [base])]
        return self.limit - _total(held) - sum(size for name, size in self.reserved.items() if name != holder)

    def _least_needed(self, holder: str, base: Allocation | None, nbytes: int) -> int:
        """A segment that nobody else reads is replaced layer by layer, so its bytes can be reused."""
        if base is None or any(allocation is base for name, allocation in self.held.items() if name != holder):
            return nbytes
        return max(0, nbytes - base.nbytes)

    def _drop_idle_prefixes(self) -> None:
        held = set(self.held.values())
        for key, allocation in list(self.prefixes.items()):
            if self.nbytes <= self.limit:
                return
            if allocation not in held:
                self.forget(key)


def _total(allocations: Iterable[Allocation]) -> int:
    return sum(allocation.nbytes for allocation in set(allocations))
