"""The fidelity harness's tables and its curves of error against bytes."""

import math
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from matplotlib import colormaps

from kvcompress.experiments.harness.report import Report, format_cell, grouped, rows_where, share_name
from kvcompress.experiments.harness.results import Row, read_peer_rows

QUALITY = ("next", "recall", "needle")
_MEANS = (*QUALITY, "top1", "agreement", "tracked", "memory", "share", "cost", "bytes")
_SHOWN = (*QUALITY, "above", "top1", "agreement", "tracked", "share", "cost")
_PLOTTED = {"next": "next: KL a token", "recall": "recall: KL a token", "above": "needle: above the full cache's"}
_PEER_FIELDS = {"task", "document", "method", "keep", "seed", "memory", *QUALITY}
_OPTIONAL = {"target": None, "bits": None, "chunk": None, "peer": False}  # what a row that lacks the field means
_VARIANT = ("method", "keep", *_OPTIONAL)


def read_peers(paths: list[Path]) -> list[Row]:
    return [row | {"kind": "probes"} for row in read_peer_rows(paths, _PEER_FIELDS, "docs/formats.md")]


def fidelity_report(rows: list[Row], corpus_size: int) -> Report:
    report = Report("Fidelity to the full cache")
    rows = [_OPTIONAL | row for row in rows]
    probes = rows_where(rows, kind="probes")
    if probes:
        _report_probes(report, probes, corpus_size)
    questions = rows_where(rows, kind="question")
    if questions:
        _report_questions(report, questions)
    return report


def _report_probes(report: Report, rows: list[Row], corpus_size: int) -> None:
    # A row with no `share` is unrounded, so its `memory` is the same in any dtype, but for the bookkeeping.
    rows = [{"share": row["memory"]} | row for row in rows]
    full_needle = _mean(rows_where(rows, peer=False), "full_needle")
    cells = [_cell(group, full_needle) for group in grouped(rows, *_VARIANT).values()]
    cells.sort(key=lambda cell: -(_nominal_share(cell) or cell["share"]))
    documents = list(grouped(rows, "document"))
    report.findings |= {"documents": documents, "full_needle": full_needle, "cells": cells}

    shown = [name for name in _SHOWN if not all(math.isnan(cell[name]) for cell in cells)]
    _variant_table(
        report,
        "Quality and memory",
        f"Means over {len(documents)} of the corpus's {corpus_size} documents, and over seeds. Lower is better for "
        f"next, recall and needle; above is the needle less the full cache's, which is {full_needle:.2f}. top1 is "
        "agreement on next; agreement and tracked are the closed loop's. share is real bytes over the whole stock "
        "cache's in 16 bits, where a cache that rounds nothing counts as 16-bit. cost is compression time over the "
        "prefill's.",
        shown,
        [(cell, [cell[name] for name in shown]) for cell in cells],
    )
    _variant_table(
        report,
        "Spread",
        "Standard deviation over documents / over seeds, each after the mean over the other.",
        list(QUALITY),
        [(cell, [_format_spread(cell, name) for name in QUALITY]) for cell in cells],
    )
    _against_peers(report, cells)
    _curves(report, cells)


def _report_questions(report: Report, rows: list[Row]) -> None:
    scores = [(group[0], [_mean(group, "f1")]) for group in grouped(rows, *_VARIANT).values()]
    asked = grouped(rows, "document")
    truncated = sum(group[0]["truncated"] for group in asked.values())
    report.findings["f1"] = [[_label(row), row["keep"] or row["target"], *score] for row, score in scores]
    caption = f"Mean F1 over {len(asked)} questions; {truncated} contexts lost their middle to fit."
    _variant_table(report, "Questions", caption, ["F1"], scores)


def _variant_table(
    report: Report, title: str, caption: str, columns: list[str], lines: list[tuple[Row, list[Any]]]
) -> None:
    """A table whose lines start with a variant's method, and its `keep` or its `memory`."""
    sizes = {}
    for heading, name in (("keep", "keep"), ("memory", "target")):
        if any(variant[name] for variant, _ in lines):
            sizes[heading] = name
    rows = []
    for variant, values in lines:
        spelled = [_format_size(variant[name]) for name in sizes.values()]
        rows.append([_label(variant), *spelled, *values])
    report.table(title, caption, ["method", *sizes, *columns], rows)


def _label(variant: Row) -> str:
    label = variant["method"]
    if variant["bits"]:
        label += f", {variant['bits']} bits"
    if variant["chunk"]:
        label += f", chunks of {variant['chunk']}"
    return label


def _format_size(size: float | str | None) -> str | None:
    return share_name(size) if isinstance(size, int | float) else size


def _format_spread(cell: Row, name: str) -> str:
    return " / ".join(format_cell(deviation) for deviation in cell["spread"][name])


def _nominal_share(cell: Row) -> float | None:
    """The `keep` or `memory` that was asked for, unless it was a size in bytes."""
    size = cell["keep"] or cell["target"]
    return None if isinstance(size, str) else size


def _mean(rows: list[Row], name: str) -> float:
    values = [row[name] for row in rows if name in row]
    return fmean(values) if values else math.nan


def _cell(rows: list[Row], full_needle: float) -> Row:
    """One variant's means over documents and seeds."""

    def spread(name: str, over: str) -> float:
        means = [_mean(group, name) for group in grouped(rows, over).values()]
        return stdev(means) if len(means) > 1 else math.nan

    cell = {name: rows[0][name] for name in _VARIANT}
    cell |= {name: _mean(rows, name) for name in _MEANS}
    cell["above"] = cell["needle"] - full_needle
    cell["spread"] = {name: [spread(name, "document"), spread(name, "seed")] for name in QUALITY}
    return cell


def _against_peers(report: Report, cells: list[Row]) -> None:
    lines = []
    for cell in rows_where(cells, peer=False):
        size = _nominal_share(cell)
        peers = rows_where(cells, peer=True, keep=size)
        if size is None or not peers:
            continue
        ratios = []
        for name in QUALITY:
            best = min(peer[name] for peer in peers)
            ratios.append(cell[name] / max(best, 1e-12))
        lines.append((cell, ratios))
    if lines:
        caption = "Each figure over the best peer's for that figure, among those whose keep is our keep or memory."
        _variant_table(report, "Against the best peer", caption, list(QUALITY), lines)


def _curves(report: Report, cells: list[Row]) -> None:
    caption = "Error against real bytes; lower and further left is better. Peers are squares."
    axes = report.figure("fidelity", caption, columns=3, height=4.8)
    colours = [*colormaps["tab10"].colors, *colormaps["Dark2"].colors]  # type: ignore[attr-defined]
    curves: dict[str, list[Row]] = {}
    for cell in sorted(cells, key=lambda cell: cell["peer"]):
        suffix = " (memory)" if cell["target"] else ""
        curves.setdefault(_label(cell) + suffix, []).append(cell)
    halvings = round(-math.log2(min(cell["share"] for cell in cells)))
    ticks = [0.5**power for power in range(halvings + 1)]

    for axis, (name, title) in zip(axes, _PLOTTED.items(), strict=True):
        floor = -math.inf if name == "above" else 1e-6  # a logarithmic axis has no place for 0
        for index, (label, curve) in enumerate(curves.items()):
            axis.plot(
                [cell["share"] for cell in curve],
                [max(cell[name], floor) for cell in curve],
                "s--" if curve[0]["peer"] else "o-",
                color=colours[index % len(colours)],
                linewidth=2.6 if _label(curve[0]) == "rehearsal" else 1.1,
                markersize=4,
                label=label.replace("$", r"\$"),
            )
        if name == "above":  # it can be negative
            axis.set_yscale("symlog", linthresh=1)
        else:
            axis.set_yscale("log")
        axis.set(xscale="log", title=title, xlabel="bytes / stock cache in 16 bits")
        axis.set_xticks(ticks, [share_name(tick) for tick in ticks])
        axis.set_xticks([], minor=True)
    needle = axes[2]
    needle.axhline(0, color="grey", linestyle=":", label="full cache")
    needle.figure.legend(*needle.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
