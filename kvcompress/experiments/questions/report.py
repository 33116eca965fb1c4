"""Each cache's figures by kind of context and by file, against its bytes."""

import math
from statistics import fmean

from kvcompress.experiments.harness.report import Report, grouped, rows_where
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.tasks.intervals import Estimate, Mark, accuracy, rate, share_of_full
from kvcompress.experiments.tasks.report import FULL, percent

_CAPTION = (
    "With 95% intervals, which need two contexts. share is real bytes over the stock cache's in 16 bits. KL is in nats "
    "a token, on the full cache's replies. The rest is per cent: equal replies are the full cache's to the token, F1 "
    "is against people's answers, and overlap is F1 against the full cache's reply."
)
_COLUMNS = {"equal": "equal", "f1": "F1", "f1_of_full": "F1 of full's", "overlap": "overlap", "obeyed": "obeyed"}


def questions_report(rows: list[Row]) -> Report:
    report = Report("Replies to people's questions")
    by_kind = {kind: _cells(group) for kind, group in grouped(rows, "kind").items()}
    by_file = {key: _cells(group) for key, group in grouped(rows, "kind", "source").items()}
    report.findings = {
        "cells": [{"kind": kind, **cell} for kind, cells in by_kind.items() for cell in cells],
        "by_file": [
            {"kind": kind, "source": file, **cell} for (kind, file), cells in by_file.items() for cell in cells
        ],
    }
    for kind, cells in by_kind.items():
        _table(report, f"Kind {kind}", kind, cells)
    for (kind, file), cells in by_file.items():
        if len(grouped(rows_where(rows, kind=kind), "source")) > 1:
            _table(report, f"{file}, {kind}", kind, cells)
    _by_bytes(report, by_kind)
    return report


def _cells(rows: list[Row]) -> list[Row]:
    """For each cache that has a row for every one of these contexts, so that all have had the same questions."""
    full = {row["context"]: row for row in rows_where(rows, cache=FULL)}
    return [_cell(group, full) for group in grouped(rows, "cache").values() if len(group) == len(full)]


def _cell(rows: list[Row], full: dict[str, Row]) -> Row:
    """Each figure is its value, and the two ends of its interval."""

    def marks(name: str, against: str | None = None) -> list[Mark]:
        """Each question's `name`, beside the full cache's `against`, or else its `name`."""
        return [
            Mark("", row["context"], ours, theirs)
            for row in rows
            for ours, theirs in zip(row.get(name, []), full[row["context"]].get(against or name, []), strict=True)
            if ours is not None
        ]

    cell = {
        "cache": rows[0]["cache"],
        "peer": rows[0]["peer"],
        "contexts": len(rows),
        "questions": len(marks("equal")),
        **{name: fmean(row[name] for row in rows) for name in ("tokens", "bytes", "share", "fed")},
        "kl": rate(marks("kl", "kl_tokens")),
        "f1_of_full": share_of_full(marks("f1")),
        **{name: accuracy(marks(name)) for name in ("equal", "f1", "overlap", "obeyed")},
    }
    if cell["cache"] == FULL:  # which is certain to agree with itself
        cell |= {name: Estimate(cell[name].value) for name in ("equal", "overlap", "f1_of_full")}
    return cell


def _table(report: Report, name: str, kind: str, cells: list[Row]) -> None:
    first = cells[0]
    title = f"{name}: contexts {first['contexts']}, questions {first['questions']}, tokens {first['tokens']:.0f}"
    shown = [column for column in _COLUMNS if not math.isnan(first[column].value)]
    if kind != "summary":  # overlap says little of short answers that equal does not
        shown.remove("overlap")
    lines = [[cell["cache"], cell["share"], _nats(cell["kl"]), *(percent(cell[c], 1) for c in shown)] for cell in cells]
    report.table(
        title, "" if report.tables else _CAPTION, ["cache", "share", "KL", *map(_COLUMNS.__getitem__, shown)], lines
    )


def _nats(estimate: Estimate) -> str:
    value, low, high = (f"{number:.3g}" for number in estimate)
    return value if math.isnan(estimate.low) else f"{value} ({low}-{high})"


def _by_bytes(report: Report, by_kind: dict[str, list[Row]]) -> None:
    caption = "KL against real bytes, with 95% intervals; lower and further left is better. Squares are peers."
    axes = report.figure("bytes", caption, rows=len(by_kind), height=4.2)
    for axis, (kind, cells) in zip(axes, by_kind.items(), strict=True):
        axis.set(title=kind, xlabel="bytes / stock cache in 16 bits", ylabel="KL a token")
        inexact = [cell for cell in cells if cell["kl"].value > 0]
        for cell in inexact:
            name = cell["cache"].replace("$", r"\$")
            [point] = axis.loglog(cell["share"], cell["kl"].value, "s" if cell["peer"] else "o", label=name)
            axis.vlines(cell["share"], cell["kl"].low, cell["kl"].high, color=point.get_color(), linewidth=0.8)
        if inexact:
            axis.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
