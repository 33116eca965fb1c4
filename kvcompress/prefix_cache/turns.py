"""Holding a conversation once: each turn frees what only the turn before it needed.

A request hangs *marks* on the nodes at which its prompt and its answer end. When a longer prompt starts with all of
that prompt, it is the chat's next turn. It hangs its own marks, and frees the earlier ones, each with the ancestors
that are left without children. So exact blocks go once a compressed part has replaced them, and so does an answer that
the chat template has rewritten. But a document that was asked two questions keeps the other question's mark, and stays.
A model that resumes only at checkpoints also marks the one that it resumed from, in case its last message is edited.

A prompt that continues no other also hangs a lasting mark where it leaves the known texts, such as at the end of a
shared system prompt. No turn frees that. Marks are evicted as any other node is.
"""

from collections.abc import Iterable

from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import BLOCK, Prompt, digest_of

MARK_BYTES = 256  # about what one takes in the index
TEMPLATE_ENDING = 12  # a chat template may write this many of a prompt's last tokens differently in the next turn


def turn_mark(prompt: Prompt, node: Node) -> Node:
    """Return the mark with which this prompt holds a node, until its next turn."""
    length = max(0, len(prompt.ids) - TEMPLATE_ENDING)
    turn = prompt.name_at(length)
    name = prompt.name_at(length // BLOCK * BLOCK)
    return Node(digest_of(node.key, turn), node.key, name, Kind.MARK, length, MARK_BYTES, node.owner, turn)


def branch_mark(node: Node) -> Node:
    """Return the lasting mark for a node at which prompts part ways."""
    key = digest_of(node.key, "branch")
    return Node(key, node.key, key, Kind.MARK, node.length, MARK_BYTES, node.owner)


def continued_marks(prompt: Prompt, nodes: Iterable[Node]) -> list[Node]:
    """Return the marks among `nodes` whose prompt this one continues, or repeats."""
    marks = (node for node in nodes if node.kind == Kind.MARK and node.length <= len(prompt.ids) - TEMPLATE_ENDING)
    return [mark for mark in marks if mark.note == prompt.name_at(mark.length)]


def replaced_marks(prompt: Prompt, continued: Iterable[Node]) -> list[str]:
    """Return the keys of those that it frees. A repeated prompt frees none, since either answer may be continued."""
    return [mark.key for mark in continued if mark.length < len(prompt.ids) - TEMPLATE_ENDING]
