"""What the scheduler and the workers tell each other. The scheduler decides, and all ranks do the same thing.

Each compressed segment has a *key*, which the scheduler draws at random before the compression.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kvcompress.integrations.vllm.boundaries import Boundary
from kvcompress.integrations.vllm.folder import Marking
from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.prefix_cache.index import Node


class Handshake(NamedTuple):
    """Each worker sends this at start-up."""

    shape: Shape
    segment_limit: int  # the bytes that it has set aside for compressed segments
    model_digest: str


class Begin(NamedTuple):
    """A request starts to run, or resumes."""

    request: str
    key: str | None  # of the segment that it continues
    ids: Sequence[int]  # that segment's tokens
    computed: int  # the number of those, and of the exact tokens after them that it has found in vLLM's blocks


class End(NamedTuple):
    """A request has finished, or was preempted."""

    request: str


class Keep(NamedTuple):
    """Keep a running request's segment in memory: whole, or as the part that it adds to a `parent`."""

    key: str
    parent: str | None = None


class Load(NamedTuple):
    """Read a stored prefix from the disk, and keep it whole."""

    node: Node
    ids: Sequence[int]
    names: Sequence[str]  # of the prompt's prefixes


class Forget(NamedTuple):
    """Drop a stored prefix from memory. The requests that run on it still have it."""

    key: str


class DigestModel(NamedTuple):
    """Compute the model's digest again, since its weights may have changed."""


Change = Begin | End | Keep | Load | Forget | DigestModel


class Storing(NamedTuple):
    """How a new segment goes into the prefix cache."""

    node: Node  # its parent, if it has one, is in memory
    marking: Marking
    names: Sequence[str] | None  # of the text's prefixes, if it is also written to the folder


class Compression(NamedTuple):
    """A request reaches its compression boundary in this step."""

    key: str
    ids: Sequence[int]  # its tokens since the last boundary
    storing: Storing | None = None


@dataclass
class SchedulerMetadata:
    """The scheduler sends this to the workers with each step."""

    changes: list[Change]  # the workers make them in this order, before the forward pass
    boundaries: dict[str, Boundary]  # the next one of each request that records for it, or reaches it
    compressions: dict[str, Compression]  # by request


class Sizes(NamedTuple):
    """The bytes of a new segment, in the rank where they are most."""

    whole: int
    part: int | None = None  # of what it adds to its parent, if it was appended to that


@dataclass
class WorkerReport:
    """The workers send this back after each step. All ranks send the same."""

    compressed: dict[str, Sizes] = field(default_factory=dict)  # by request
    failed: dict[str, str] = field(default_factory=dict)  # by request, why its compression failed
    loaded: dict[Node, int | None] = field(default_factory=dict)  # each prefix's bytes, or None if it is unreadable
    model_digests: list[str] | None = None  # by rank, in reply to `DigestModel`
