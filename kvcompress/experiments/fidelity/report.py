"""Fidelity's tables, and its curves of error against bytes. A cell is one variant's means."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from statistics import fmean, stdev
from typing import Any

from kvcompress.experiments.comparison.intervals import Estimate
from kvcompress.experiments.comparison.plots import plot_against_bytes
from kvcompress.experiments.comparison.variants import family, label, size_name
from kvcompress.experiments.harness.report import Report, format_cell, grouped, rows_where
from kvcompress.experiments.harness.results import Row

QUALITY = ("next", "recall", "needle")
_MEANS = (*QUALITY, "top1", "agreement", "tracked", "memory", "share", "cost", "bytes")
_SHOWN = (*QUALITY, "above", "top1", "agreement", "tracked", "share", "cost")
_PLOTTED = {"next": "next: KL per token", "recall": "recall: KL per token", "above": "needle: above the full cache's"}
_DEFAULTS = {"target": None, "bits": None, "chunk": None, "peer": False}  # These stand for a field that a row lacks.
_VARIANT = ("method", "keep", *_DEFAULTS)


def fidelity_report(rows: list[Row], corpus_size: int) -> Report:
    report = Report("Fidelity to the full cache")
    by_kind = grouped((_DEFAULTS | row for row in rows), "kind")
    if "probes" in by_kind:
        _report_probes(report, by_kind["probes"], corpus_size)
    if "question" in by_kind:
        _report_questions(report, by_kind["question"])
    return report


def _report_probes(report: Report, rows: list[Row], corpus_size: int) -> None:
    # A row with no `share` is unquantised, so its `memory` is the same in any dtype, but for the bookkeeping.
    rows = [{"share": row["memory"]} | row for row in rows]
    full_needle = _mean(rows_where(rows, peer=False), "full_needle")
    cells = [_cell(group, full_needle) for group in grouped(rows, *_VARIANT).values()]
    cells.sort(key=lambda cell: -(_nominal_share(cell) or cell["share"]))
    documents = list(grouped(rows, "document"))
    report.findings |= {"documents": documents, "full_needle": full_needle, "cells": cells}

    caption = (
        f"Means over {len(documents)} of the corpus's {corpus_size} documents, and over seeds. Lower is better for "
        f"next, recall and needle; above is the needle less the full cache's, which is {full_needle:.2f}. top1 is "
        "agreement on next; agreement and tracked come from greedy decoding. share is real bytes over the full cache's "
        "in 16 bits, where an unquantised cache counts as 16-bit. cost is the compression's time over the prefill's."
    )
    shown = [name for name in _SHOWN if not all(math.isnan(cell[name]) for cell in cells)]
    _table(report, "Quality and memory", caption, cells, shown, getitem)
    caption = "Standard deviation over documents / over seeds, each after the mean over the other."
    _table(report, "Spread", caption, cells, QUALITY, _format_spread)
    _against_peers(report, cells)
    report.draw(_curves, cells)


def _report_questions(report: Report, rows: list[Row]) -> None:
    cells = [group[0] | {"F1": _mean(group, "f1")} for group in grouped(rows, *_VARIANT).values()]
    asked = grouped(rows, "document")
    truncated = sum(group[0]["truncated"] for group in asked.values())
    report.findings["f1"] = [[label(cell, with_size=False), _size(cell), cell["F1"]] for cell in cells]
    caption = f"Mean F1 over {len(asked)} questions; {truncated} contexts lost their middle to fit."
    _table(report, "Questions", caption, cells, ["F1"], getitem)


def _table(
    report: Report, title: str, caption: str, cells: list[Row], columns: Sequence[str], value: Callable[[Row, str], Any]
) -> None:
    """Add a table with a line for each cell: its method, its `keep` or `memory`, and `value(cell, column)`."""
    sizes = {"keep": "keep", "memory": "target"}
    sizes = {heading: name for heading, name in sizes.items() if any(cell[name] for cell in cells)}
    lines = [
        [label(cell, with_size=False), *(size_name(cell[name]) for name in sizes.values())]
        + [value(cell, column) for column in columns]
        for cell in cells
    ]
    report.table(title, caption, ["method", *sizes, *columns], lines)


def _format_spread(cell: Row, name: str) -> str:
    return " / ".join(format_cell(deviation) for deviation in cell["spread"][name])


def _size(cell: Row) -> float | str:
    return cell["keep"] or cell["target"]


def _nominal_share(cell: Row) -> float | None:
    """The `keep` or `memory` that was asked for, unless it was a size in bytes."""
    size = _size(cell)
    return None if isinstance(size, str) else size


def _mean(rows: list[Row], name: str) -> float:
    values = [row[name] for row in rows if name in row]
    return fmean(values) if values else math.nan


def _cell(rows: list[Row], full_needle: float) -> Row:
    def spread(name: str, over: str) -> float:
        means = [_mean(group, name) for group in grouped(rows, over).values()]
        return stdev(means) if len(means) > 1 else math.nan

    cell: Row = {name: rows[0][name] for name in _VARIANT} | {"family": family(rows[0])}
    cell |= {name: _mean(rows, name) for name in _MEANS}
    cell["above"] = cell["needle"] - full_needle
    cell["spread"] = {name: [spread(name, "document"), spread(name, "seed")] for name in QUALITY}
    return cell


def _against_peers(report: Report, cells: list[Row]) -> None:
    peers = grouped(rows_where(cells, peer=True), "keep")

    def ratio(cell: Row, name: str) -> float:
        return cell[name] / max(min(peer[name] for peer in peers[_size(cell)]), 1e-12)

    ours = [cell for cell in rows_where(cells, peer=False) if _size(cell) in peers]
    if ours:
        caption = "Each figure over the best peer's for that figure, among those whose keep is our keep or memory."
        _table(report, "Against the best peer", caption, ours, QUALITY, ratio)


def _curves(report: Report, cells: list[Row]) -> None:
    def estimate(name: str, cell: Row) -> Estimate:
        return Estimate(cell[name] if name == "above" else max(cell[name], 1e-6))  # A logarithmic axis has no 0.

    caption = "Error against real bytes; lower and further left is better. Peers are squares."
    next_token, recall, needle = axes = report.figure("fidelity", caption, columns=3, height=4.8)
    for axis, (name, title) in zip(axes, _PLOTTED.items(), strict=True):
        plot_against_bytes(axis, cells, partial(estimate, name))
        axis.set_title(title)
    next_token.set_yscale("log")
    recall.set_yscale("log")
    needle.set_yscale("symlog", linthresh=1)  # This figure can be negative.
    needle.axhline(0, color="grey", linestyle=":", label="full cache")
    needle.figure.legend(*needle.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
