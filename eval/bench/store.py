"""Whether the prefix cache slows down as it fills: each operation at 50,000 stored prefixes, over the same at 500.

A prefix here is one block of 64 tokens with almost no tensors, so that only the index and the folder are timed.
The disk's times include the wait for its writer.
"""

import tempfile
from collections import defaultdict
from contextlib import ExitStack
from typing import Any

import torch

from eval.bench.machine import Machine, Timings, ratio
from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import BLOCK, Prompt, digest_of
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.prefix_cache.tiers import MemoryTier, TieredStore

FEW, MANY = "500", "50000"
_PIECE = Piece(BLOCK, 0, torch.zeros(BLOCK, dtype=torch.uint8))
_FILLED_AT_ONCE = 500


def store(machine: Machine) -> dict[str, Any]:
    return {"memory": _compare(machine, on_disk=False), "disk": _compare(machine, on_disk=True)}


def _compare(machine: Machine, on_disk: bool) -> dict[str, Any]:
    measures: dict[str, Timings] = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        folders = {
            size: stack.enter_context(tempfile.TemporaryDirectory()) if on_disk else None for size in (FEW, MANY)
        }
        stores = {size: _Filled(folder, int(size)) for size, folder in folders.items()}
        for size in machine.alternating([FEW, MANY], 200):
            filled = stores[size]
            for name, operation in (("look-up", filled.look_up), ("insertion", filled.add), ("eviction", filled.evict)):
                start = machine.clock()
                operation()
                measures[name][size].append(machine.clock() - start)
    return {
        name: {f"{MANY} / {FEW}": ratio(seconds, MANY, FEW), "ms": {size: _ms(x) for size, x in seconds.items()}}
        for name, seconds in measures.items()
    }


def _ms(seconds: list[float]) -> float:
    return round(1000 * sorted(seconds)[len(seconds) // 2], 3)


class _Filled:
    """A store with one tier, which holds the prefixes that are numbered from `oldest` up to `count`."""

    def __init__(self, folder: str | None, size: int) -> None:
        self.store = TieredStore(folder, 0 if folder else "1GB", "100GB")
        self.tier: MemoryTier | DiskTier = self.store.disk or self.store.memory
        self.oldest = self.count = 0
        while self.count < size:
            self.add(_FILLED_AT_ONCE)
        disk = self.store.disk
        self.bytes_each = _PIECE.nbytes if disk is None else disk.path(_node(0).key).stat().st_size

    def look_up(self) -> None:
        [node] = self.store.look_up(_prompt((self.oldest + self.count) // 2)).nodes
        if self.tier.get(node.key) is None:
            raise RuntimeError("A stored prefix could not be loaded.")

    def add(self, count: int = 1) -> None:
        self.count += count
        self._put([_node(number) for number in range(self.count - count, self.count)])

    def evict(self) -> None:
        """Lower the limit by one prefix, and touch the newest, so that the oldest goes."""
        self.oldest += 1
        limit, self.tier.limit = self.tier.limit, (self.count - self.oldest) * self.bytes_each
        self._put([_node(self.count - 1)])
        self.tier.limit = limit

    def _put(self, nodes: list[Node]) -> None:
        self.tier.put(Change(nodes, {node.key: _PIECE for node in nodes}, prompt=[node.name for node in nodes]))
        if self.store.disk is not None:
            self.store.disk.flush()


def _prompt(number: int) -> Prompt:
    return Prompt(torch.arange(number, number + BLOCK + 1))


def _node(number: int) -> Node:
    name = _prompt(number).names[BLOCK]
    return Node(digest_of(name), None, name, Kind.BLOCK, BLOCK, _PIECE.nbytes)
