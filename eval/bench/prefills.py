"""Prefills long prompts through `enable`, and with the stock model. Several sections share the resulting caches."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch

import kvcompress
from eval.bench.calls import STOCK, timed_call
from eval.bench.machine import Machine
from kvcompress import CompressionConfig
from kvcompress.experiments.fidelity.probes import Task

TOKENS = 8000


@dataclass(frozen=True)
class Prefills:
    tasks: list[Task]  # one for each text
    caches: dict[str, list[Any]]  # by size or STOCK, then by text


@cache
def prefills(machine: Machine) -> Prefills:
    names = [STOCK, *machine.sizes]
    found = Prefills(machine.tasks(TOKENS), {name: [] for name in names})
    for task in found.tasks:
        ids = torch.tensor([task.context], device=machine.device)
        for name in names:
            with nullcontext() if name == STOCK else kvcompress.enable(machine.model, CompressionConfig(memory=name)):
                call = timed_call(machine, ids, 1)
            found.caches[name].append(call.cache)
    return found
