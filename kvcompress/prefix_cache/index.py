"""The index of a prefix cache: a tree of nodes, whose least recently used leaves are evicted first.

It is an SQLite database, in memory or in a file, so that one piece of code serves both tiers and both hosts. No
operation scans it. It holds no tensors, and takes no lock of its own.
"""

import json
import sqlite3
import time
import weakref
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

MARKS_PER_NAME = 64  # so that a look-up stays quick, however many chats start with one system prompt
REMEMBERED_BLOCKS = 2**15  # of recent prompts


class Kind(StrEnum):
    PART = "part"  # compressed entries: all of them, or those that were appended to its parent's
    BLOCK = "block"  # 64 exact tokens
    CHECKPOINT = "checkpoint"  # the layers that cannot be cut into parts and blocks, as they were at its parent's end
    OFFLOADED = "offloaded"  # 64 tokens of an offloaded copy. These form a tree of their own
    MARK = "mark"  # an empty leaf, which keeps its ancestors from being freed; see `turns.py`
    SAVED_CACHE = "saved cache"  # a whole prefix, in the folder's first layout


class Node(NamedTuple):
    key: str  # unique
    parent: str | None  # a key
    name: str  # a hash of all the tokens up to its end, by which it is found
    kind: str
    length: int  # how many those are
    nbytes: int
    owner: str = ""  # a digest of the model and the config
    note: str = ""


class DamagedIndex(sqlite3.DatabaseError):
    """Damage that SQLite has not noticed, since its pages have no checksums."""

    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


_TYPES = tuple(Node.__annotations__.values())
_FIELDS = ", ".join(Node._fields)
_IS_IDLE_LEAF = "children = 0 AND pins = 0"
_AMONG = "IN (SELECT value FROM json_each(?))"
_CHAIN = """
    WITH RECURSIVE chain(link, depth) AS (
        SELECT ?, 0 UNION ALL SELECT parent, depth + 1 FROM nodes, chain WHERE key = link AND parent IS NOT NULL)
"""
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE nodes (
        key TEXT UNIQUE, parent TEXT, name TEXT, kind TEXT, length INT, nbytes INT, owner TEXT, note TEXT,
        used INT, children INT DEFAULT 0, pins INT DEFAULT 0);
    CREATE INDEX by_name ON nodes (name);
    CREATE INDEX by_parent ON nodes (parent);
    CREATE INDEX idle_leaves ON nodes (used) WHERE {_IS_IDLE_LEAF};
    CREATE TABLE totals (nbytes INT, pinned INT);
    INSERT INTO totals VALUES (0, 0);
    CREATE TRIGGER added AFTER INSERT ON nodes BEGIN
        UPDATE nodes SET children = children + 1 WHERE key = new.parent;
        UPDATE totals SET nbytes = nbytes + new.nbytes;
    END;
    CREATE TRIGGER removed AFTER DELETE ON nodes BEGIN
        UPDATE nodes SET children = children - 1, used = max(used, old.used) WHERE key = old.parent;
        UPDATE totals SET nbytes = nbytes - old.nbytes, pinned = pinned - old.nbytes * (old.pins > 0);
    END;
    CREATE TRIGGER pinned AFTER UPDATE OF pins ON nodes BEGIN
        UPDATE totals SET pinned = pinned + new.nbytes * ((new.pins > 0) - (old.pins > 0));
    END;
    CREATE TABLE recent (name INT UNIQUE);
    COMMIT;
"""


class Index:
    """A node's parent is always in the index too. The methods that take nodes out return them."""

    def __init__(self, connection: sqlite3.Connection | None = None) -> None:
        """With no `connection`, it is a new index in memory."""
        if connection is None:
            connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, connection.close).atexit = False
            self.create(connection)
        self._run = connection.execute

    @staticmethod
    def create(connection: sqlite3.Connection) -> None:
        connection.executescript(_SCHEMA)

    @property
    def nbytes(self) -> int:
        return self._run("SELECT nbytes FROM totals").fetchone()[0]

    @property
    def pinned_bytes(self) -> int:
        return self._run("SELECT pinned FROM totals").fetchone()[0]

    # Look-up.

    def get(self, key: str | None) -> Node | None:
        return next(iter(self._select("key = ?", key)), None)

    def among(self, keys: Iterable[str]) -> list[Node]:
        return self._select(f"key {_AMONG}", json.dumps(list(keys)))

    def named(self, names: Iterable[str]) -> list[Node]:
        """Return the nodes that have any of these names, whoever owns them, in the order in which they were added."""
        wanted = set(names)
        # The subquery makes SQLite read each name from its row. After a power cut, `by_name` may point to another's.
        rows = f"SELECT rowid FROM nodes WHERE name {_AMONG}"
        nodes = self._select(f"rowid IN ({rows}) ORDER BY rowid", json.dumps(list(wanted)))
        if not wanted.issuperset(node.name for node in nodes):
            raise DamagedIndex("a name leads to another prefix")
        return nodes

    def chain(self, key: str) -> list[Node]:
        """Return a node's ancestors from the root on, and then the node itself."""
        query = f"{_CHAIN} SELECT {_FIELDS} FROM chain CROSS JOIN nodes ON key = link ORDER BY depth DESC"
        return list(map(_as_node, self._run(query, (key,))))

    def _select(self, condition: str, *values: object) -> list[Node]:
        return list(map(_as_node, self._run(f"SELECT {_FIELDS} FROM nodes WHERE {condition}", values)))

    # Insertion and use.

    def add(self, node: Node, used: int | None = None) -> None:
        """Add a node, or touch it if its key is taken. `used` is the time of its last use, in nanoseconds."""
        if node.parent is not None and not self._run("SELECT 1 FROM nodes WHERE key = ?", (node.parent,)).fetchone():
            raise KeyError(f"The parent of the node {node.key} is not in the index.")
        self._run(
            f"INSERT INTO nodes ({_FIELDS}, used) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) "
            "ON CONFLICT (key) DO UPDATE SET used = excluded.used",
            (*node, time.time_ns() if used is None else used),
        )
        if node.kind == Kind.MARK:
            oldest = "SELECT rowid FROM nodes WHERE name = ? AND kind = ? ORDER BY used DESC LIMIT -1 OFFSET ?"
            self._run(f"DELETE FROM nodes WHERE rowid IN ({oldest})", (node.name, node.kind, MARKS_PER_NAME))

    def touch(self, key: str) -> None:
        """Count a node as used now. Its ancestors then count so too, since a parent inherits its children's times."""
        self._run("UPDATE nodes SET used = ? WHERE key = ?", (time.time_ns(), key))

    def pin(self, key: str, count: int = 1) -> None:
        """Keep a node and its ancestors from being evicted or freed, until `unpin` has been called as often."""
        self._run(f"{_CHAIN} UPDATE nodes SET pins = pins + ? WHERE key IN (SELECT link FROM chain)", (key, count))

    def unpin(self, key: str) -> None:
        self.pin(key, -1)

    # Removal.

    def evict(self, limit: int, used_before: int = 2**63 - 1) -> list[Node]:
        """Take out the least recently used leaves, until at most `limit` bytes are left or all are pinned.

        Those that have been used since the time `used_before` stay.
        """
        evicted = []
        is_oldest = f"{_IS_IDLE_LEAF} AND used < ? ORDER BY used LIMIT 1"
        while self.nbytes > limit and (oldest := self._select(is_oldest, used_before)):
            evicted += self._delete(oldest)
        return evicted

    def free(self, key: str | None) -> list[Node]:
        """Take out a leaf, and then each ancestor that this leaves without children. Any other node stays."""
        freed = []
        while leaf := self._select(f"key = ? AND {_IS_IDLE_LEAF}", key):
            freed += self._delete(leaf)
            key = leaf[0].parent
        return freed

    def remove(self, key: str) -> list[Node]:
        """Take out a node with all its descendants, none of which may be pinned."""
        doomed = self._select("key = ?", key)
        for node in doomed:  # the list grows as it is read
            doomed.extend(self._select("parent = ?", node.key))
        return self._delete(doomed[::-1])

    def _delete(self, nodes: list[Node]) -> list[Node]:
        for node in nodes:
            self._run("DELETE FROM nodes WHERE key = ?", (node.key,))
        return nodes

    # Recent prompts, stored or not. They show where prompts tend to part ways.

    def remember(self, names: Sequence[str]) -> None:
        """Remember a prompt by the names of its prefixes, shortest first. It will be forgotten from its end."""
        self._run("INSERT OR REPLACE INTO recent SELECT value FROM json_each(?)", (_as_integers(names[::-1]),))
        self._run("DELETE FROM recent WHERE rowid <= (SELECT max(rowid) FROM recent) - ?", (REMEMBERED_BLOCKS,))

    def count_remembered(self, names: Sequence[str]) -> int:
        """Count how many of a prompt's prefixes a recent prompt had too."""
        return self._run(f"SELECT count(*) FROM recent WHERE name {_AMONG}", (_as_integers(names),)).fetchone()[0]


def _as_node(row: Sequence[object]) -> Node:
    node = Node._make(row)
    if not all(map(isinstance, node, _TYPES)) or node.length < 0:
        raise DamagedIndex("a row is malformed")
    return node


def _as_integers(names: Sequence[str]) -> str:
    """60 bits of each hash are enough here, because a collision can only misplace the end of a stored prefix."""
    return json.dumps([int(name[:15], 16) for name in names])
