"""The index against a naive model of it, which scans a dictionary for everything."""

import random
import sqlite3
from collections import Counter

import pytest

from kvcompress.prefix_cache import index as module
from kvcompress.prefix_cache.index import Index, Kind, Node
from kvcompress.prefix_cache.keys import digest_of


class Naive:
    def __init__(self):
        self.nodes = {}
        self.used = {}
        self.pins = Counter()

    def chain(self, key):
        return [] if key is None else [*self.chain(self.nodes[key].parent), self.nodes[key]]

    def pinned(self):
        return {node for key in +self.pins for node in self.chain(key)}

    def idle_leaves(self):
        parents = {node.parent for node in self.nodes.values()}
        return [key for key in self.nodes if key not in parents and not self.pins[key]]

    def delete(self, key):
        node = self.nodes.pop(key)
        if node.parent in self.nodes:
            self.used[node.parent] = max(self.used[node.parent], self.used[key])
        return node

    def evict(self, limit):
        while sum(node.nbytes for node in self.nodes.values()) > limit and self.idle_leaves():
            yield self.delete(min(self.idle_leaves(), key=self.used.get))

    def free(self, key):
        while key in self.idle_leaves():
            yield (node := self.delete(key))
            key = node.parent

    def below(self, key):
        return [other for other in reversed(self.nodes) if self.nodes[key] in self.chain(other)]


@pytest.mark.parametrize("seed", range(10))
def test_any_sequence_of_operations(seed):
    rng = random.Random(seed)
    index, naive = Index(), Naive()
    for step in range(400):
        key = rng.choice([*naive.nodes, None])
        action = rng.choice(["add"] * 6 + ["touch", "pin", "unpin", "unpin", "evict", "free", "remove"])
        if action == "add" or key is None:
            node = Node(str(step), key, rng.choice("abcde"), Kind.BLOCK, 0, rng.randrange(100))
            index.add(node, used=step)
            naive.nodes[node.key], naive.used[node.key] = node, step
        elif action == "touch":
            index.add(naive.nodes[key], used=step)
            naive.used[key] = step
        elif action == "pin":
            index.pin(key)
            naive.pins[key] += 1
        elif action == "unpin" and +naive.pins:
            index.unpin(key := rng.choice(list(+naive.pins)))
            naive.pins[key] -= 1
        elif action == "evict":
            assert index.evict(limit := rng.randrange(3000)) == list(naive.evict(limit))
        elif action == "free":
            assert index.free(key) == list(naive.free(key))
        elif action == "remove" and naive.nodes[key] not in naive.pinned():
            assert set(index.remove(key)) == set(map(naive.delete, naive.below(key)))
        assert index.nbytes == sum(node.nbytes for node in naive.nodes.values())
        assert index.pinned_bytes == sum(node.nbytes for node in naive.pinned())
        assert index.named("ab") == [node for node in naive.nodes.values() if node.name in "ab"]
        assert key not in naive.nodes or index.chain(key) == naive.chain(key)


def test_no_operation_takes_more_steps_in_a_larger_index():
    def steps(size):
        """Count the instructions of SQLite's virtual machine."""
        connection = sqlite3.connect(":memory:", isolation_level=None)
        Index.create(connection)
        index = Index(connection)
        for number in range(size):
            index.add(Node(str(number), str(number - 1) if number % 4 else None, str(number), Kind.BLOCK, 0, 1))
            index.remember([digest_of(str(number))])
        counted = []
        connection.set_progress_handler(lambda: counted.append(1), 1)
        index.add(Node("mark", "7", "7", Kind.MARK, 0, 1))
        index.remember([digest_of("new")])
        found = index.named(["5", "none"]), index.among(["6"]), index.chain("7"), index.count_remembered(["0"])
        index.pin("7")
        index.touch("7")
        gone = index.evict(size - 2), index.free("11"), index.remove("12")
        assert list(map(len, found[:3] + gone)) == [1, 1, 4, 3, 4, 4]
        return len(counted)

    assert steps(2000) <= 1.05 * steps(20)


def test_marks_of_one_name_and_recent_prompts_are_bounded(monkeypatch):
    monkeypatch.setattr(module, "MARKS_PER_NAME", 3)
    monkeypatch.setattr(module, "REMEMBERED_BLOCKS", 5)
    index = Index()
    index.add(Node("root", None, "name", Kind.BLOCK, 64, 1))
    for number in range(5):
        index.add(Node(str(number), "root", "name", Kind.MARK, 64, 1), used=number)
    assert [node.key for node in index.named(["name"])] == ["root", "2", "3", "4"]
    first, second = ([digest_of(prompt, block) for block in "123"] for prompt in "ab")
    index.remember(first)
    index.remember(second)
    assert [index.count_remembered(names) for names in (first, first[:2], second)] == [2, 2, 3]
