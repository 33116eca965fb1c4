"""Naming the weights that the workers hold for each LoRA adapter, so that its prefixes never outlive them."""

import json
import logging
from collections import Counter
from pathlib import Path
from typing import Protocol

from kvcompress.integrations.vllm.fingerprint import folder_stamp

logger = logging.getLogger("vllm.kvcompress")


class Adapter(Protocol):
    """vLLM's `LoRARequest`."""

    lora_int_id: int
    lora_name: str
    lora_path: str


class AdapterVersions:
    """The workers read an adapter's files when they are told to, and whenever it returns after an eviction."""

    def __init__(self, capacity: int) -> None:
        """The workers hold `capacity` adapters before they evict one."""
        self.capacity = capacity
        self.reloading: dict[str, int] = {}  # by request, the adapter that it reloads in each of its steps
        self._may_evict = False
        self._loads: Counter[int] = Counter()
        self._stamps: dict[int, object] = {}  # each adapter's files as they were loaded; None if they have changed

    def forget(self, number: int) -> None:
        """Note that an adapter was unloaded or replaced."""
        self._loads[number] += 1
        self._stamps.pop(number, None)

    def version(self, adapter: Adapter) -> str | None:
        """Return a name for the adapter's present weights, or None if we cannot tell which they are."""
        number = adapter.lora_int_id
        folder = Path(adapter.lora_path).expanduser()
        if number not in self._stamps:
            self._stamps[number] = folder_stamp(folder)
            self._may_evict |= len(self._stamps) > self.capacity
        elif self._may_evict and self._stamps[number] not in (None, folder_stamp(folder)):
            # The workers have the old weights until they evict them, and the new ones afterwards.
            logger.warning("The files of adapter %s have changed. Reload it to reuse prefixes.", adapter.lora_name)
            self._stamps[number] = None
        if self._stamps[number] is None or number in self.reloading.values():
            return None
        return json.dumps([number, adapter.lora_name, adapter.lora_path, self._loads[number]])
