"""Each cache's figures by kind of context and by file. A cache is shown if it has a row for every chosen context."""

import math
import re
from itertools import chain
from operator import itemgetter
from statistics import fmean

from kvcompress.experiments.comparison.intervals import Estimate, Outcome, accuracy, rate, share_of_full
from kvcompress.experiments.comparison.plots import add_legend, plot_against_bytes
from kvcompress.experiments.comparison.variants import FULL
from kvcompress.experiments.harness.report import Report, grouped, rows_where
from kvcompress.experiments.harness.results import Row

_CAPTION = (
    "Brackets hold 95% intervals, which need two contexts and the extra `plots`. share is real bytes over the full "
    "cache's in 16 bits. KL is in nats per token, on the full cache's replies. The rest is per cent: equal replies are "
    "the full cache's to the token, F1 is against people's answers, and overlap is F1 against the full cache's reply."
)
_COLUMNS = {"equal": "equal", "f1": "F1", "f1_of_full": "F1 of full's", "overlap": "overlap", "obeyed": "obeyed"}


def questions_report(rows: list[Row]) -> Report:
    report = Report("Replies to people's questions")
    by_kind = {kind: _cells(group, kind=kind) for kind, group in grouped(rows, "kind").items()}
    groups = grouped(rows, "kind", "source")
    by_file = {(kind, file): _cells(group, kind=kind, source=file) for (kind, file), group in groups.items()}
    report.findings = {"cells": [*chain(*by_kind.values())], "by_file": [*chain(*by_file.values())]}
    for kind, cells in by_kind.items():
        _table(report, f"Kind {kind}", cells)
    for (kind, file), cells in by_file.items():
        if len(grouped(rows_where(rows, kind=kind), "source")) > 1:
            _table(report, f"{file}, {kind}", cells)
    report.draw(_curves, by_kind)
    return report


def _cells(rows: list[Row], **about: str) -> list[Row]:
    """The figures of each cache that has a row for all these contexts, so that all have had the same questions."""
    full = {row["context"]: row for row in rows_where(rows, cache=FULL.label)}
    return [about | _cell(group, full) for group in grouped(rows, "cache").values() if len(group) == len(full)]


def _cell(rows: list[Row], full: dict[str, Row]) -> Row:
    def outcomes(name: str, against: str | None = None) -> list[Outcome]:
        """Each question's field `name`, beside the full cache's field `against`, which by default is the same."""
        return [
            Outcome("", row["context"], ours, theirs)
            for row in rows
            for ours, theirs in zip(row.get(name, []), full[row["context"]].get(against or name, []), strict=True)
            if ours is not None
        ]

    cell = {
        "cache": rows[0]["cache"],
        "family": re.sub(r", memory [^,]+", "", rows[0]["cache"]),
        "peer": rows[0]["peer"],
        "contexts": len(rows),
        "questions": len(outcomes("equal")),
        **{name: fmean(row[name] for row in rows) for name in ("tokens", "bytes", "share", "fed")},
        "kl": rate(outcomes("kl", "kl_tokens")),
        "f1_of_full": share_of_full(outcomes("f1")),
        **{name: accuracy(outcomes(name)) for name in ("equal", "f1", "overlap", "obeyed")},
    }
    if cell["cache"] == FULL.label:  # It is certain to agree with itself, so these have no interval.
        cell |= {name: Estimate(cell[name].value) for name in ("equal", "overlap", "f1_of_full")}
    return cell


def _table(report: Report, name: str, cells: list[Row]) -> None:
    first = cells[0]
    title = f"{name}: contexts {first['contexts']}, questions {first['questions']}, tokens {first['tokens']:.0f}"
    shown = [column for column in _COLUMNS if not math.isnan(first[column].value)]
    if first["kind"] != "summary":  # For short answers, overlap adds little to equal.
        shown.remove("overlap")
    lines = [
        [cell["cache"], cell["share"], cell["kl"].format(".3g"), *(cell[column].percent(1) for column in shown)]
        for cell in cells
    ]
    columns = ["cache", "share", "KL", *(_COLUMNS[column] for column in shown)]
    report.table(title, "" if report.tables else _CAPTION, columns, lines)


def _curves(report: Report, by_kind: dict[str, list[Row]]) -> None:
    caption = "KL against real bytes, with 95% intervals; lower and further left is better. Peers are squares."
    axes = report.figure("bytes", caption, rows=len(by_kind), height=4.2)
    for axis, (kind, cells) in zip(axes, by_kind.items(), strict=True):
        axis.set(title=kind, ylabel="KL per token")
        if inexact := [cell for cell in cells if cell["kl"].value > 0]:
            plot_against_bytes(axis, inexact, itemgetter("kl"))
            axis.set_yscale("log")
            add_legend(axis)
