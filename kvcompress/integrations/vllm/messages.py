"""What the scheduler and the workers tell each other. The scheduler decides, and all ranks do the same thing."""

import secrets
from dataclasses import dataclass, field
from typing import NamedTuple

from kvcompress.integrations.vllm.boundaries import Boundary
from kvcompress.integrations.vllm.sizes import Shape


class Handshake(NamedTuple):
    """Each worker sends this at start-up."""

    shape: Shape
    segment_limit: int  # the bytes that it has set aside for compressed segments
    model_digest: str


class Begin(NamedTuple):
    """A request starts to run, or resumes."""

    request: str
    key: str | None  # the compressed prefix that it continues
    computed: int  # the tokens of that, and those that it has found in vLLM's blocks


class End(NamedTuple):
    """A request has finished, or was preempted."""

    request: str
    key: str | None = None  # if given, its segment stays in memory under this key


class Load(NamedTuple):
    """Load a stored prefix from the disk into memory."""

    key: str


class Forget(NamedTuple):
    """Drop a stored prefix from memory."""

    key: str


class DigestModel(NamedTuple):
    """Compute the model's digest again, since its weights may have changed."""


Change = Begin | End | Load | Forget | DigestModel


class Compression(NamedTuple):
    """A request reaches its compression boundary in this step."""

    ids: list[int]  # its tokens since the last boundary
    key: str | None = None  # if given, the result is stored as a prefix under this key
    to_disk: bool = False  # whether that prefix is also written to the folder
    supersedes: str | None = None  # the key of a file that should then be the first to be deleted


@dataclass
class SchedulerMetadata:
    """The scheduler sends this to the workers with each step."""

    changes: list[Change]  # the workers make them in this order, before the forward pass
    boundaries: dict[str, Boundary]  # the next one of each request that records for it, or reaches it
    compressions: dict[str, Compression]  # by request


@dataclass(frozen=True, eq=False)
class Allocation:
    """The scheduler's handle on one compressed segment. Requests and stored prefixes that share it count it once."""

    nbytes: int  # in the rank where it is largest
    identity: str = field(default_factory=secrets.token_hex)  # a text may compress otherwise the next time


@dataclass
class WorkerReport:
    """The workers send this back after each step. All ranks send the same."""

    compressed: dict[str, Allocation] = field(default_factory=dict)  # each compressed request's new segment
    failed: dict[str, str] = field(default_factory=dict)  # by request, why its compression failed
    loaded: dict[str, Allocation | None] = field(default_factory=dict)  # by key, with None for an unreadable file
    model_digests: list[str] | None = None  # by rank, in reply to `DigestModel`
