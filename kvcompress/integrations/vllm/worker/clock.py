"""Timing a device's work. A GPU runs behind its host, whose own clock would measure only the launches."""

from time import perf_counter
from typing import Any

import torch


class Clock:
    def __init__(self, device: torch.device) -> None:
        self._is_gpu = device.type == "cuda"

    def mark(self) -> Any:
        """Mark the moment at which the device will have done all that it was given so far. This does not wait."""
        if not self._is_gpu:
            return perf_counter()
        event = torch.cuda.Event(enable_timing=True)
        event.record()
        return event

    def between(self, start: Any, end: Any) -> float:
        """Wait for the `end` mark, and return the seconds from the `start` mark."""
        if not self._is_gpu:
            return end - start
        end.synchronize()
        return start.elapsed_time(end) / 1000
