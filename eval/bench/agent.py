"""An agent's conversation: `enable` with a prefix cache, against the stock model with one full cache that it reuses."""

from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import Tensor
from transformers import DynamicCache

import kvcompress
from eval.bench.calls import OURS, STOCK, timed_call, warm_up
from eval.bench.machine import Machine, Timings, ratio
from kvcompress import PrefixStore
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.experiments.harness.gauges import counting_tokens
from kvcompress.storage.tensors import full_cache_bytes

FIRST_TURN = 1000  # tokens
TURN = 500  # tokens, of which the model generates the last `ANSWER`
ANSWER = 16


def agent(machine: Machine) -> dict[str, Any]:
    """Each round is a whole conversation. The figures other than times are the last round's."""
    warm_up(machine)
    text = machine.ids(machine.tokens)
    seconds: Timings = defaultdict(list)
    for _ in machine.rounds(1):
        with TemporaryDirectory() as folder:
            turns, figures = _conversation(machine, text, Path(folder))
        for name, times in turns.items():
            seconds[name].append(sum(times))
    return {
        "tokens": machine.tokens,
        "seconds": seconds,
        "ours / stock": ratio(seconds, OURS, STOCK),
        **figures,
        "seconds by turn": {name: [round(time, 2) for time in times] for name, times in turns.items()},
    }


def _conversation(machine: Machine, text: Tensor, folder: Path) -> tuple[Timings, dict[str, Any]]:
    """Both take each turn before either takes the next. Answers are forced to be the text's, so both see one text.

    Our time includes the wait for the store's writes, which would otherwise slow the stock model's turn.
    """
    model = machine.model
    tokens = text[0].tolist()
    forced = {"prefix_allowed_tokens_fn": lambda _, ids: [tokens[len(ids)]]}
    full = DynamicCache(config=model.config)
    options = {STOCK: forced | cache_kwargs(model, full), OURS: forced}  # `enable` leaves a call with a cache alone
    store = PrefixStore(folder)
    seconds: Timings = defaultdict(list)
    fed = dict.fromkeys(options, 0)
    names = list(options)
    with kvcompress.enable(model, store=store):
        for end in [*range(FIRST_TURN, len(tokens) - ANSWER, TURN), len(tokens)]:
            for name in names:
                with counting_tokens(model) as counts:
                    start = machine.clock()
                    timed_call(machine, text[:, : end - ANSWER], ANSWER, **options[name])
                    store.flush()
                    seconds[name].append(machine.clock() - start)
                fed[name] += sum(counts)
            names.reverse()

    held = {
        "in memory": store.nbytes,
        "on disk": sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()),
    }
    return seconds, {
        "tokens fed": fed,
        "tokens fed, ours / stock": fed[OURS] / fed[STOCK],
        "store / stock cache": {place: size / full_cache_bytes(full) for place, size in held.items()},
        "store / stock cache in 16 bits": {
            place: size / full_cache_bytes_in_16_bits(full) for place, size in held.items()
        },
    }
