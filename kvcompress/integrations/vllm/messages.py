"""What the scheduler and the workers tell each other. The scheduler decides, and all ranks do the same thing.

Compressed segments lie in whole blocks of vLLM's pool, which the scheduler holds for them. A *job* makes a segment, by
compression or from a file. The scheduler gives it a *key* and enough blocks, the workers report some steps later how
many they have filled, and the key then exists until `Forget`. The workers never hear of a request that stays exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kvcompress.integrations.vllm.boundaries import Boundary
from kvcompress.integrations.vllm.folder import Marking
from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.prefix_cache.index import Node
from kvcompress.storage.devices import WorkSizes


class Handshake(NamedTuple):
    """Each worker sends this at start-up."""

    shape: Shape
    block_bytes: int  # of a segment, that surely fit in one block
    model_digest: str
    full_block_bytes: int  # what one block takes of the device
    work_sizes: WorkSizes


class Begin(NamedTuple):
    """A request starts or resumes on a segment, or comes to its first chunk."""

    request: str
    key: str | None  # of the segment that it continues
    restores: bool  # whether it goes on from that segment's very end, and so needs its windows and recurrent states
    memory: float | str | None  # its own size, for `Settings.config_for`


class BeginChunk(NamedTuple):
    """From this step on, a request records what the compression at its next boundary needs."""

    request: str
    boundary: Boundary
    computed: int  # its tokens that have no more forward passes, so that nothing is recorded for them


class End(NamedTuple):
    """A request that has begun has finished, or was preempted. This cancels its compression, with no report."""

    request: str


class Forget(NamedTuple):
    """Drop a segment, if there is one by this key. No request runs on it, and no other segment follows it."""

    key: str


class Zero(NamedTuple):
    """These blocks go back to vLLM. Read as floats, a segment's bytes could be NaNs, which no mask would hide."""

    blocks: Sequence[int]


class DigestModel(NamedTuple):
    """Compute the model's digest again, since its weights may have changed."""


Change = Begin | BeginChunk | End | Forget | Zero | DigestModel


class Storing(NamedTuple):
    """How a new segment goes into the prefix cache."""

    node: Node  # its parent, if it has one, is the last stored prefix in the request's chain
    marking: Marking
    names: Sequence[str] | None  # of the text's prefixes, if it is also written to the folder


class Compress(NamedTuple):
    """Compress a request that is at its boundary after this step. It rests until the job is reported."""

    key: str
    blocks: Sequence[int]  # enough for a whole segment. Without `may_append`, they may include those of its present one
    request: str
    ids: Sequence[int]  # its tokens since the last boundary
    may_append: bool  # whether the result may be a part that follows its present segment
    storing: Storing | None = None


class Load(NamedTuple):
    """Read a stored prefix from the disk, as a whole segment."""

    key: str
    blocks: Sequence[int]
    node: Node
    ids: Sequence[int]
    names: Sequence[str]  # of the prompt's prefixes


Job = Compress | Load


@dataclass
class SchedulerMetadata:
    """The scheduler sends this to the workers with each step."""

    changes: list[Change] = field(default_factory=list)  # the workers make them in this order, before the forward pass
    jobs: list[Job] = field(default_factory=list)  # they join the workers' queue after it


class Made(NamedTuple):
    """A job has made its segment. A request that was compressed now runs on it."""

    blocks: int  # how many of the job's first blocks it has filled, in the rank where they are most
    is_appended: bool = False  # whether it is a part that follows the request's previous segment, in all ranks


@dataclass
class WorkerReport:
    """The workers send this back after each step. All ranks send the same."""

    made: dict[str, Made] = field(default_factory=dict)  # by key
    failed: dict[str, str] = field(default_factory=dict)  # by key, why the job has made nothing
    model_digests: list[str] | None = None  # by rank, in reply to `DigestModel`
