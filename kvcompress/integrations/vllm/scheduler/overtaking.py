"""Which waiting requests may pass one that cannot start yet.

Short requests pass a long one, so that they wait no longer than in stock vLLM. But their answers may grow into
segments, and take the room that it waits for. While any has done so, only those that will stay exact may pass.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from kvcompress.integrations.vllm.boundaries import is_short
from kvcompress.integrations.vllm.scheduler.progress import Progress


@dataclass(eq=False)
class Overtaking:
    requests: Mapping[str, Progress]
    short: set[str] = field(default_factory=set)  # the waiting requests that would start with no segment to make
    # These last for one step.
    stops_long: bool = False
    stops_growing: bool = False  # the short requests that have a boundary in their answers
    stops_all: bool = False

    @property
    def is_open(self) -> bool:
        """Whether any other waiting request could start in this step."""
        return not self.stops_all and (not self.stops_long or bool(self.short))

    def enqueue(self, progress: Progress) -> None:
        progress.is_waiting = True
        if not progress.last_boundary or is_short(progress.config, len(progress.request.all_token_ids)):
            self.short.add(progress.name)

    def dequeue(self, progress: Progress) -> None:
        progress.is_waiting = False
        self.short.discard(progress.name)

    def stops(self, progress: Progress) -> bool:
        if progress.name in self.short:
            return self.stops_growing and progress.last_boundary > 0
        return self.stops_long

    def keep_turn(self, progress: Progress) -> None:
        """Keep the place of a request that waits for room for its segment."""
        self.stops_long = True
        later = (each for each in self.requests.values() if each.arrival > progress.arrival and not each.is_waiting)
        self.stops_growing |= any(each.key is not None or each.is_due for each in later)

    def next_step(self) -> None:
        self.stops_long = self.stops_growing = self.stops_all = False
