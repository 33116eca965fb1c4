"""Prefills long prompts through `enable`, and with the stock model. Several sections share the resulting caches."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch

import kvcompress
from eval.bench.calls import STOCK, timed_call
from eval.bench.machine import Machine, Timings
from kvcompress import CompressionConfig
from kvcompress.experiments.fidelity.probes import Task

TOKENS = 8000
_WARM_UP = 2100  # tokens: enough for every kind of compression


@dataclass(frozen=True)
class Prefills:
    tasks: list[Task]  # one for each text
    seconds: Timings  # to the first token: by size or STOCK, then by text
    caches: dict[str, list[Any]]  # in the same order


@cache
def prefills(machine: Machine) -> Prefills:
    """Each text is one round. The order reverses from one to the next, so that a drift of the machine favours none."""
    names = [STOCK, *machine.sizes]
    found = Prefills(machine.tasks(TOKENS), {name: [] for name in names}, {name: [] for name in names})
    with kvcompress.enable(machine.model, CompressionConfig(memory=machine.sizes[0], min_tokens=0)):
        timed_call(machine, machine.ids(_WARM_UP), 1)
    for task in found.tasks:
        ids = torch.tensor([task.context], device=machine.device)
        for name in names:
            with nullcontext() if name == STOCK else kvcompress.enable(machine.model, CompressionConfig(memory=name)):
                call = timed_call(machine, ids, 1)
            found.caches[name].append(call.cache)
            found.seconds[name].append(call.seconds)
        names.reverse()
    return found
