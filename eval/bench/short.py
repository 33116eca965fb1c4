"""What `enable` costs a text that is shorter than `min_tokens`, and so stays exact."""

from collections import defaultdict
from typing import Any

import torch

from eval.bench.calls import OURS, STOCK, WITH_STORE, running, timed_call
from eval.bench.machine import Machine, Timings, confidence_interval, milliseconds, ratio

LENGTHS = (100, 300, 1000, 2000, 4000)
_NEW_TOKENS = 17
_TOKENS_PER_LENGTH = 12_000  # a shorter prompt gets more rounds, since its times are noisier


def short(machine: Machine) -> dict[str, Any]:
    return {str(length): _compare(machine, length) for length in machine.lengths or LENGTHS}


def _compare(machine: Machine, length: int) -> dict[str, Any]:
    ids = machine.ids(length)
    measures: dict[str, Timings] = defaultdict(lambda: defaultdict(list))
    logits = {}
    for variant in machine.alternating([STOCK, OURS, WITH_STORE], min(18, max(3, _TOKENS_PER_LENGTH // length))):
        with running(machine, variant):
            call = timed_call(machine, ids, _NEW_TOKENS, output_logits=True)
        measures["first token"][variant].append(call.token_times[0])
        measures["decode step"][variant].append(call.step)
        measures["whole call"][variant].append(call.seconds)
        logits[variant] = torch.stack(call.output.logits)
        del call  # a live cache would keep our patches on the stock model

    figures: dict[str, Any] = {"same logits": {name: logits[name].equal(logits[STOCK]) for name in (OURS, WITH_STORE)}}
    for measure, seconds in measures.items():
        figures[measure] = {
            "ms": milliseconds(seconds),
            **{f"{name} / stock": ratio(seconds, name, STOCK) for name in (OURS, WITH_STORE)},
            "95%": {name: confidence_interval(seconds, name, STOCK) for name in (OURS, WITH_STORE)},
        }
    return figures
