"""Prefills long prompts through `enable`, and with the stock model. Several sections share the resulting caches."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

import kvcompress
from eval.bench.machine import Machine, Timings
from kvcompress import CompressionConfig
from kvcompress.experiments.fidelity.probes import Task

TOKENS = 8000
STOCK = "stock"
_WARM_UP = 2100  # tokens: enough for every kind of compression


@dataclass(frozen=True)
class Prefills:
    tasks: list[Task]  # one for each text
    seconds: Timings  # to the first token: by size or STOCK, then by text
    caches: dict[str, list[Any]]  # in the same order


def first_token(model: Any, ids: Tensor, size: str) -> Any:
    """Generate one token, and return the cache."""
    if size != STOCK:
        kvcompress.enable(model, CompressionConfig(memory=size))
    try:
        output = model.generate(
            ids, attention_mask=torch.ones_like(ids), max_new_tokens=1, return_dict_in_generate=True
        )
    finally:
        kvcompress.disable(model)
    return output["cache"] if "cache" in output else output["past_key_values"]


@cache
def prefills(machine: Machine) -> Prefills:
    """Each text is one round. The order reverses from one to the next, so that a drift of the machine favours none."""
    names = [STOCK, *machine.sizes]
    found = Prefills(machine.tasks(TOKENS), {name: [] for name in names}, {name: [] for name in names})
    first_token(machine.model, machine.ids(_WARM_UP), machine.sizes[0])
    for task in found.tasks:
        ids = torch.tensor([task.context], device=machine.device)
        for name in names:
            start = machine.clock()
            found.caches[name].append(first_token(machine.model, ids, name))
            found.seconds[name].append(machine.clock() - start)
        names.reverse()
    return found
