"""The fidelity harness's tables and its quality-against-memory curves."""

import math
from pathlib import Path
from statistics import fmean, stdev

from matplotlib import colormaps

from kvcompress.experiments.harness.report import Report, grouped, having, share_name, spell
from kvcompress.experiments.harness.results import Row, read_rows

QUALITY = {"next": "next: KL a token", "recall": "recall: KL a token", "needle": "needle: negative log-likelihood"}
_OTHERS = ("top1", "agreement", "tracked", "memory", "cost")
_PEER_FIELDS = {"task", "document", "method", "keep", "seed", "memory", *QUALITY}


def read_peers(paths: list[Path]) -> list[Row]:
    rows = []
    for path in paths:
        for number, row in enumerate(read_rows(path), 1):
            if missing := _PEER_FIELDS - row.keys():
                raise ValueError(f"{path}, row {number} lacks {', '.join(sorted(missing))}. See docs/formats.md.")
            rows.append({**row, "kind": "probes", "peer": True})
    return rows


def fidelity_report(rows: list[Row], corpus_size: int) -> Report:
    report = Report("Fidelity to the full cache")
    if probes := having(rows, kind="probes"):
        cells = [_cell(group) for group in grouped(probes, "keep", "method").values()]
        cells.sort(key=lambda cell: -cell["keep"])
        full_needle = _mean([row for row in probes if not row.get("peer")], "full_needle")
        documents = list(grouped(probes, "document"))
        report.findings |= {"documents": documents, "full_needle": full_needle, "cells": cells}
        report.table(
            "Quality and memory",
            f"Means over {len(documents)} of the corpus's {corpus_size} documents, and over seeds. Lower is better "
            f"for next, recall and needle (full cache: {full_needle:.2f}). top1 is agreement on next; agreement and "
            "tracked are the closed loop's. memory is real bytes over the stock cache's; cost is compression time "
            "over the prefill's.",
            ["method", "keep", *QUALITY, *_OTHERS],
            (
                [cell["method"], share_name(cell["keep"]), *(cell[name] for name in (*QUALITY, *_OTHERS))]
                for cell in cells
            ),
        )
        report.table(
            "Spread",
            "Standard deviation over documents / over seeds, each after the mean over the other.",
            ["method", "keep", *QUALITY],
            (
                [
                    cell["method"],
                    share_name(cell["keep"]),
                    *(" / ".join(map(spell, cell["spread"][q])) for q in QUALITY),
                ]
                for cell in cells
            ),
        )
        _against_peers(report, cells)
        _curves(report, cells, full_needle)
    if questions := having(rows, kind="question"):
        scores = [
            [name, keep, _mean(group, "f1")] for (name, keep), group in grouped(questions, "method", "keep").items()
        ]
        asked = grouped(questions, "document")
        truncated = sum(group[0]["truncated"] for group in asked.values())
        report.findings["f1"] = scores
        report.table(
            "Questions",
            f"Mean F1 over {len(asked)} questions; {truncated} contexts lost their middle to fit.",
            ["method", "keep", "F1"],
            ([name, share_name(keep), value] for name, keep, value in scores),
        )
    return report


def _mean(rows: list[Row], name: str) -> float:
    return fmean(values) if (values := [row[name] for row in rows if name in row]) else math.nan


def _cell(rows: list[Row]) -> Row:
    def spread(name: str, over: str) -> float:
        means = [_mean(group, name) for group in grouped(rows, over).values()]
        return stdev(means) if len(means) > 1 else math.nan

    return {
        **{"method": rows[0]["method"], "keep": rows[0]["keep"], "peer": rows[0].get("peer", False)},
        **{name: _mean(rows, name) for name in (*QUALITY, *_OTHERS, "bytes")},
        "spread": {name: [spread(name, "document"), spread(name, "seed")] for name in QUALITY},
    }


def _against_peers(report: Report, cells: list[Row]) -> None:
    ratios = [
        [cell["method"], share_name(cell["keep"]), *(cell[q] / max(min(p[q] for p in peers), 1e-12) for q in QUALITY)]
        for cell in having(cells, peer=False)
        if (peers := having(cells, peer=True, keep=cell["keep"]))
    ]
    if ratios:
        caption = "Each figure over the best peer's for that figure, at the same keep."
        report.table("Against the best peer", caption, ["method", "keep", *QUALITY], ratios)


def _curves(report: Report, cells: list[Row], full_needle: float) -> None:
    caption = "Quality against real memory; lower and further left is better. Peers are dashed."
    axes = report.figure("fidelity", caption, columns=3, height=4.8)
    colours = [*colormaps["tab10"].colors, *colormaps["Dark2"].colors]  # type: ignore[attr-defined]
    for axis, (name, title) in zip(axes, QUALITY.items(), strict=True):
        for index, (method, line) in enumerate(grouped(cells, "method").items()):
            axis.plot(
                [cell["memory"] for cell in line],
                [max(cell[name], 1e-6) for cell in line],
                "s--" if line[0]["peer"] else "o-",
                color=colours[index % len(colours)],
                linewidth=2.6 if method == "rehearsal" else 1.1,
                markersize=4,
                label=method.replace("$", r"\$"),
            )
        axis.set(
            xscale="log", yscale="linear" if name == "needle" else "log", title=title, xlabel="memory / stock cache"
        )
        ticks = sorted({cell["keep"] for cell in cells} | {1.0})
        axis.set_xticks(ticks, map(share_name, ticks))
        axis.set_xticks([], minor=True)
    axes[2].axhline(full_needle, color="grey", linestyle=":", label="full cache")
    axes[0].figure.legend(*axes[2].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
