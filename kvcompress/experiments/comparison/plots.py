"""Curves with confidence intervals. Each cell is one cache's figures, and peers are drawn as squares."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from kvcompress.experiments.comparison.intervals import Estimate
from kvcompress.experiments.harness.report import grouped, share_name
from kvcompress.experiments.harness.results import Row


def plot_curve(axis: Any, name: str, is_peer: bool, places: Sequence[float], estimates: Sequence[Estimate]) -> None:
    values, lows, highs = zip(*estimates, strict=True)
    [line] = axis.plot(places, values, "s--" if is_peer else "o-", markersize=4, label=name.replace("$", r"\$"))
    axis.vlines(places, lows, highs, color=line.get_color(), linewidth=0.8)


def plot_against_bytes(axis: Any, cells: list[Row], estimate: Callable[[Row], Estimate]) -> None:
    """Draw one curve for each `family` of caches, which differ only in size."""
    for family, curve in grouped(sorted(cells, key=lambda cell: cell["share"]), "family").items():
        plot_curve(axis, family, curve[0]["peer"], [cell["share"] for cell in curve], list(map(estimate, curve)))
    halvings = round(-math.log2(min(cell["share"] for cell in cells)))
    ticks = [0.5**power for power in range(halvings + 1)]
    axis.set(xscale="log", xlabel="bytes / full cache in 16 bits")
    axis.set_xticks(ticks, [share_name(tick) for tick in ticks])
    axis.set_xticks([], minor=True)


def add_legend(axis: Any) -> None:
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
