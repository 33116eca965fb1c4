"""What offloading adds to a forward pass. `compression/offload/` explains it.

A pass belongs either to a *turn*, which is input and reads the copy, or to an *answer*, which does not. In `generate()`
the prompt is the turn. In a plain call of the model, a pass of several tokens is one. So is any pass that finds nothing
taken back, as after a `load`, a `crop` or a call of `compress`.
"""

from kvcompress import tuning
from kvcompress.cache.state import CacheState
from kvcompress.compression.offload.choosing import Chosen, choose_for_batch
from kvcompress.compression.offload.reading import as_segment
from kvcompress.compression.queries import QueryLog
from kvcompress.compression.schedule import Schedule
from kvcompress.storage.history import History
from kvcompress.storage.offload import OffloadError
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import without_autocast


class OffloadedPass:
    def __init__(self, state: CacheState, history: History, schedule: Schedule) -> None:
        """`history` and `schedule` have this pass's tokens."""
        self.state = state
        self.history = history
        offloading = self.offloading = state.offloading
        start, end = state.history.seen, schedule.prompt_end
        has_copies = offloading.copies is not None
        is_input = history.seen - start > 1 if end is None else start < end
        self.is_turn = is_input or (has_copies and offloading.answer is None)
        to_come = max(0, (end or 0) - history.seen)
        self.ends_turn = self.is_turn and not to_come
        self.reader = offloading.reader(state.compressed_layers, history) if has_copies and self.is_turn else None

        # Entries are taken back when a turn ends, and again after each compression in its answer.
        ahead = to_come if self.is_turn else (tuning.LATEST_QUERIES - 1) * state.config.compresses_answers
        compresses_soon = (has_copies or not state.num_compressed) and bool(schedule.due(history, state.config, ahead))
        self.wants_queries = to_come < tuning.LATEST_QUERIES and (compresses_soon or self.reader is not None)
        # As a rule, a layer's entries are chosen while its copy is on the device. Otherwise it is read again later.
        self.chooses = self.ends_turn and not compresses_soon and offloading.queries.tokens is None
        self.chosen: Chosen = {}

    def begin(self, queries: QueryLog) -> None:
        """The pass's layers will record their `queries` there, each before its attention."""
        self.queries = queries
        if not self.is_turn and self.offloading.answer is not None:
            with without_autocast(self.history.ids.device):
                self.offloading.before_step(self.history, self.state.config)

    def segment(self, index: int) -> Segment | None:
        """Return what a layer attends to in place of its compressed segment, if anything."""
        if not self.is_turn:
            answer = self.offloading.answer
            return None if answer is None else answer.segment(index)
        if self.reader is None or index not in self.reader.layers:
            return None
        layer = self.state.layers[index]
        try:
            entries = self.reader.entries(index)
        except OffloadError as error:
            self.offloading.lose(error)
            self.reader = None
            return None
        if self.chooses:  # if later layers share this one's entries, the last call has all their queries
            with without_autocast(layer.keys.device):
                self.chosen[index] = choose_for_batch(entries, layer, self.queries, index, self.state.config.sinks)
        return as_segment(entries, layer.segment)

    def commit(self) -> None:
        log = self.queries
        if self.wants_queries and log.tokens is not None:
            self.offloading.queries.extend(log.tokens, dict(log.queries), log.softmax)

    def finish(self) -> None:
        state = self.state
        if self.ends_turn and not state.schedule.due(state.history, state.config):  # it may wait for drafts to go
            state.take_back(self.chosen)
