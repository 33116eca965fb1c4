"""4000 decode steps with `when="always"`. They are fed the text's own tokens, to be compared with the full cache."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from statistics import fmean, median
from typing import Any

import psutil
import torch
from transformers import DynamicCache

from eval.bench.metered import Metered
from eval.bench.rig import Rig
from kvcompress.cache.generation import prefill
from kvcompress.experiments.fidelity.probes import Task, score

METHODS = ("rehearsal", "halving", "balancekv")
BUDGET, STEPS = 1000, 4000


def long_generation(rig: Rig) -> dict[str, Any]:
    task = rig.tasks(BUDGET + STEPS)[0]
    ids, stock = torch.tensor([task.context], device=rig.device), DynamicCache()
    hidden = rig.model.model(ids, cache=stock).last_hidden_state[0]
    full = rig.replies(task, stock)
    figures = {method: _generate(rig, method, task, hidden, full) for method in METHODS}
    return figures | {"full cache's needle": score(task, full, full)["needle"]}


def _generate(rig: Rig, method: str, task: Task, hidden: torch.Tensor, full: list[torch.Tensor]) -> dict[str, Any]:
    model, ids = rig.model, torch.tensor([task.context], device=rig.device)
    cache = prefill(model, Metered(rig, method=method, budget=BUDGET, when="always"), ids[:, :BUDGET])
    # A stock cache of fixed size takes a turn now and then, to tell a drift of the machine from one of ours.
    yardstick = prefill(model, DynamicCache(), ids[:, :BUDGET])
    by_thousand: dict[str, list[list[float]]] = defaultdict(lambda: [[] for _ in range(STEPS // 1000)])
    for step, token in enumerate(ids[:, BUDGET:].split(1, 1)):
        compressing, start = sum(cache.seconds), rig.clock()
        logits = model(token, cache=cache).logits[0, 0]
        noted = {"seconds": rig.clock() - start - (sum(cache.seconds) - compressing)}
        if step % 10 == 0:
            noted["relative"] = noted["seconds"] / rig.timed(partial(model, token, cache=yardstick))
            noted["process"] = psutil.Process().memory_info().rss / 2**20
            yardstick.crop(-1)
        if step % 4 == 1:
            exact = model.lm_head(hidden[BUDGET + step]).log_softmax(0)
            noted["kl"] = (exact.exp() * (exact - logits.log_softmax(0))).sum().item()
        for name, value in noted.items():
            by_thousand[name][step // 1000].append(value)

    def each(name: str, summary: Callable[[list[float]], float]) -> list[float]:
        return [summary(values) for values in by_thousand[name]]

    return {
        "step ms, by thousand": [1000 * seconds for seconds in each("seconds", median)],
        "step / stock step, by thousand": each("relative", median),
        "process MiB, by thousand": each("process", max),
        "KL a token, by thousand": each("kl", fmean),
        "cache MiB before each compression": [round(size, 1) for size in cache.mebibytes[1:]],
        "recompression / decoding": sum(cache.seconds[1:]) / sum(each("seconds", sum)),
        "probes at the end": score(task, full, rig.replies(task, cache)),
    }
