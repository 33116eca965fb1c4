"""What the scheduler and the workers tell each other. The scheduler decides; each rank does the same as the others."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kvcompress.integrations.vllm.ledger import Claim
from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.integrations.vllm.stops import Stop


class Greeting(NamedTuple):
    """From each worker, once."""

    shape: Shape
    page_limit: int
    model_digest: str


class Begin(NamedTuple):
    """A request starts to run, or resumes."""

    request: str
    key: str | None  # of the entry that it goes on from


class End(NamedTuple):
    """A request has finished, or was preempted."""

    request: str
    key: str | None = None  # under which its pages stay in memory


class Load(NamedTuple):
    """Bring an entry from the disk into memory."""

    key: str


class Forget(NamedTuple):
    """Drop an entry from memory."""

    key: str


class Identify(NamedTuple):
    """Take the model's digest again, since its weights may have changed."""


Change = Begin | End | Load | Forget | Identify


class Arrival(NamedTuple):
    """A request reaches its stop in this step."""

    ids: list[int]  # of its tokens since the last stop
    key: str | None = None  # under which its pages are stored
    to_disk: bool = False  # whether they go there too
    supersedes: str | None = None  # the key of the file that is then the first to make way


@dataclass
class Orders:
    """For one step."""

    changes: list[Change]  # to make before the forward pass, in this order
    stops: dict[str, Stop]  # by request: the next one
    arrivals: dict[str, Arrival]  # by request


@dataclass
class Report:
    """After one step. All ranks send the same."""

    num_compressed: dict[str, Claim] = field(default_factory=dict)  # by request: its new pages
    failed: dict[str, str] = field(default_factory=dict)  # by request: why it has none
    loaded: dict[str, Claim | None] = field(default_factory=dict)  # by key; None if the entry could not be read
    model_digests: list[str] | None = None  # by rank, after an `Identify`
