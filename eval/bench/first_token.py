"""The time to the first token under `enable`, over the stock model's, for prompts of 100 to 8000 tokens."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from eval.bench.calls import OURS, STOCK, WITH_STORE, running, timed_call, warm_up
from eval.bench.machine import Machine, Timings, milliseconds, ratio
from kvcompress.compression.config import SERVING_MIN_TOKENS

# The time jumps where compression begins, and wherever a prompt needs one more chunk.
LENGTHS = (
    100,
    300,
    1025,
    2049,
    3073,
    4095,
    4096,
    4097,
    4160,
    4352,
    4608,
    5120,
    5121,
    5376,
    6144,
    6145,
    7168,
    7169,
    8000,
)
_NEAR = 2  # tokens: lengths this close share a run of the stock model, which takes the shortest of them


def first_token(machine: Machine) -> dict[str, Any]:
    warm_up(machine)
    ours = WITH_STORE if machine.with_store else OURS
    figures: dict[str, dict[str, Any]] = {}
    for place, lengths in enumerate(_groups(machine.lengths or LENGTHS)):
        runs = {STOCK: (STOCK, lengths[0])} | {str(length): (ours, length) for length in lengths}
        first: Timings = defaultdict(list)
        whole: Timings = defaultdict(list)
        names = list(reversed(runs) if place % 2 else runs)  # so that even a single round favours neither
        for name in machine.alternating(names, 5 if lengths[0] < 1000 else 1):
            variant, length = runs[name]
            with running(machine, variant):
                call = timed_call(machine, machine.ids(length), 1)
            first[name].append(call.token_times[0])
            whole[name].append(call.seconds)
            del call  # a live cache would keep our patches on the stock model
        for name in map(str, lengths):
            figures[name] = {
                "ms": milliseconds({STOCK: first[STOCK], OURS: first[name]}),
                "ours / stock": ratio(first, name, STOCK),
                "whole call, ours / stock": ratio(whole, name, STOCK),
            }
    ratios = {int(name): each["ours / stock"] for name, each in figures.items()}
    _plot(ratios, machine.path("first-token", ".svg"))
    return {"with a store": machine.with_store, "highest ratio": max(ratios.values()), "by length": figures}


def _groups(lengths: tuple[int, ...]) -> list[list[int]]:
    groups: list[list[int]] = []
    for length in sorted(set(lengths)):
        if groups and length - groups[-1][0] <= _NEAR:
            groups[-1].append(length)
        else:
            groups.append([length])
    return groups


def _plot(ratios: dict[int, float], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 2.8), layout="constrained")
    axis = figure.subplots()
    axis.axhline(1, color="grey", linewidth=0.8, label="the stock model")
    axis.axvline(SERVING_MIN_TOKENS, color="grey", linewidth=0.8, linestyle=":", label="min_tokens")
    axis.plot(list(ratios), list(ratios.values()), "o-", markersize=3, label="kvcompress.enable")
    axis.set(xlabel="tokens in the prompt", ylabel="time to the first token / stock")
    axis.set(xlim=(0, None), ylim=(0, 1.15 * max(1, *ratios.values())))
    axis.legend(loc="lower left", frameon=False, fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    with rc_context({"svg.fonttype": "none"}):  # text stays text, which keeps the file small
        figure.savefig(path, metadata={"Date": None})
