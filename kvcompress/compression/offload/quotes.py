"""Noticing that an answer quotes the text, so that the tokens which come next there can be fetched ahead of need.

Say that the answer so far ends with "the code is", and the text has those three tokens just before position 5000. The
blocks from there to a few tokens further are then fetched. As the quote goes on, each next block takes the place of the
one that was needed longest ago.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.storage.devices import is_gpu


@dataclass
class Quotes:
    """One sequence's fetched blocks. They use each head's last slots, whose entries the turn attended to least."""

    text: np.ndarray  # the ids of the tokens in the copy
    fetched: dict[int, int] = field(default_factory=dict)  # by a block's first position: its first slot. Oldest first

    def to_fetch(self, latest: np.ndarray) -> Iterator[tuple[int, int]]:
        """Yield the first position and slot of each block that is missing, if the sequence ends with these ids."""
        size = tuning.QUOTE_BLOCK_TOKENS
        needed = {
            start
            for place in self._places(latest)
            for start in range(place // size * size, min(place + tuning.QUOTE_AHEAD, len(self.text)), size)
        }
        for start in sorted(needed & self.fetched.keys()):  # first, so that none of them is displaced
            self.fetched[start] = self.fetched.pop(start)
        for start in sorted(needed - self.fetched.keys()):
            self.fetched[start] = self._free_slot()
            yield start, self.fetched[start]

    def _places(self, latest: np.ndarray) -> list[int]:
        """Return the positions that follow the longest match of the `latest` ids, unless it is short or common."""
        places = np.flatnonzero(self.text[:-1] == latest[-1]) + 1
        length = 1
        while length < len(latest):
            longer = places[
                (places > length) & (self.text.take(places - length - 1, mode="clip") == latest[-length - 1])
            ]
            if not len(longer):
                break
            places, length = longer, length + 1
        return places.tolist() if length >= tuning.QUOTE_MATCH and len(places) <= tuning.QUOTE_PLACES else []

    def _free_slot(self) -> int:
        slot = tuning.TAKEN_ENTRIES - (len(self.fetched) + 1) * tuning.QUOTE_BLOCK_TOKENS
        return slot if slot >= tuning.LASTING_ENTRIES else self.fetched.pop(next(iter(self.fetched)))


class LatestIds:
    """Each sequence's last ids, on their way to the host. They are read a step later, so that no step waits."""

    def __init__(self, ids: Tensor) -> None:
        self.arrived = None
        self.ids = ids[:, -tuning.QUOTE_CONTEXT :].to("cpu", non_blocking=is_gpu(ids.device), copy=True)
        if ids.is_cuda:
            self.arrived = torch.cuda.current_stream(ids.device).record_event()

    def read(self) -> np.ndarray:
        if self.arrived is not None and not self.arrived.query():
            self.arrived.synchronize()
        return self.ids.numpy()
