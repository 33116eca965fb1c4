"""Each cache's figures by kind of context and by file. A cache is shown if it has a row for every chosen context."""

import math
import re
from functools import partial
from itertools import chain, compress
from operator import itemgetter
from statistics import fmean

from kvcompress.experiments.comparison.intervals import Estimate, Outcome, accuracy, rate, share_of_full
from kvcompress.experiments.comparison.plots import add_legend, plot_against_bytes
from kvcompress.experiments.comparison.variants import FULL
from kvcompress.experiments.harness.report import Report, grouped, rows_where
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.questions.traces.quoting import AT_ONCE, TURN_BY_TURN
from kvcompress.experiments.questions.traces.tools import QUOTED

_CAPTION = (
    "Brackets hold 95% intervals, which need two contexts and the extra `plots`. share is real bytes over the full "
    "cache's in 16 bits. KL is in nats per token, on the full cache's replies. The rest is per cent: equal replies are "
    "the full cache's to the token, F1 is against people's answers, and overlap is F1 against the full cache's reply."
)
_TRACE_CAPTIONS = {
    "agent": "The last turn sets off a compression, so share is of a cache in which no token waits. most is the "
    "largest share between turns, waiting tokens included, from the first compression on. KL is on the true quotes, "
    "and KL ratio is over that of the trace read at once. exact is the per cent that greedy decoding gets right.",
    "reasoning": "The thinking is compressed as it grows, and share is of the whole cache at its end. KL is on the "
    "thinking. agreed is the per cent of tokens at which the most likely next token is the full cache's.",
}
_EXTRAS = {  # These columns appear only if some row has a figure above 0 for them.
    "cut": ("cut", "cut counts the replies that reached the limit on their length."),
    "offloaded_share": ("host", "host is the offloaded copy's share; share counts what a question takes back."),
    "taken_back": ("taken back", "taken back is the most entries in any head."),
}
_COLUMNS = {"equal": "equal", "f1": "F1", "f1_of_full": "F1 of full's", "overlap": "overlap", "obeyed": "obeyed"}
_COLUMNS |= {"exact": "exact", "exact_of_full": "exact of full's", "agreed": "agreed"}


def questions_report(rows: list[Row]) -> Report:
    report = Report("Replies to people's questions")
    by_kind = {kind: _cells(group, kind=kind) for kind, group in grouped(rows, "kind").items()}
    groups = grouped(rows, "kind", "source")
    by_file = {(kind, file): _cells(group, kind=kind, source=file) for (kind, file), group in groups.items()}
    report.findings = {"cells": [*chain(*by_kind.values())], "by_file": [*chain(*by_file.values())]}
    for kind, cells in by_kind.items():
        _table(report, f"Kind {kind}", cells)
        if kind == "agent":
            lines = [[cell["cache"], *(each.percent(1) for each in cell["by_quoted"].values())] for cell in cells]
            report.table("Kind agent: exact quotes, per cent", "", ["cache", *cells[0]["by_quoted"]], lines)
    for (kind, file), cells in by_file.items():
        if len(grouped(rows_where(rows, kind=kind), "source")) > 1:
            _table(report, f"{file}, {kind}", cells)
    report.draw(_curves, by_kind)
    return report


def _cells(rows: list[Row], **about: str) -> list[Row]:
    """The figures of each cache that has a row for all these contexts, so that all have had the same questions."""
    full = {row["context"]: row for row in rows_where(rows, cache=FULL.label)}
    by_cache = {name: group for name, group in grouped(rows, "cache").items() if len(group) == len(full)}
    cells = {name: about | _cell(group, full) for name, group in by_cache.items()}
    for name, group in by_cache.items():
        if group[0].get("path") == TURN_BY_TURN and (at_once := by_cache.get(name.replace(TURN_BY_TURN, AT_ONCE, 1))):
            cells[name]["kl_ratio"] = rate(_outcomes(group, {row["context"]: row for row in at_once}, "kl"))
    return list(cells.values())


def _outcomes(rows: list[Row], others: dict[str, Row], name: str, against: str | None = None) -> list[Outcome]:
    """Each question's field `name`, beside another cache's field `against`, which by default is the same."""
    return [
        Outcome("", row["context"], ours, theirs)
        for row in rows
        for ours, theirs in zip(row.get(name, []), others[row["context"]].get(against or name, []), strict=True)
        if ours is not None
    ]


def _cell(rows: list[Row], full: dict[str, Row]) -> Row:
    outcomes = partial(_outcomes, rows, full)
    cell = {
        "cache": rows[0]["cache"],
        "family": re.sub(r", memory [^,]+", "", rows[0]["cache"]),
        "peer": rows[0]["peer"],
        "contexts": len(rows),
        "questions": len(outcomes("kl")),
        **{name: fmean(row[name] for row in rows) for name in ("tokens", "bytes", "share", "fed")},
        "kl": rate(outcomes("kl", "kl_tokens")),
        "f1_of_full": share_of_full(outcomes("f1")),
        "exact_of_full": share_of_full(outcomes("exact")),
        **{name: accuracy(outcomes(name)) for name in ("equal", "f1", "overlap", "obeyed", "exact", "agreed")},
    }
    if all("cut" in row for row in rows):
        cell["cut"] = sum(sum(row["cut"]) for row in rows)
    if "taken_back" in rows[0]:
        cell |= {name: fmean(row[name] for row in rows) for name in ("offloaded_bytes", "offloaded_share")}
        cell["taken_back"] = max(row["taken_back"] for row in rows)
    if "quoted" in rows[0]:
        kinds = [kind for row in rows for kind in row["quoted"]]
        exact = outcomes("exact")
        cell["by_quoted"] = {kind: accuracy([*compress(exact, map(kind.__eq__, kinds))]) for kind in QUOTED}
        cell["most_share"] = max(row.get("most_share") or row["share"] for row in rows)
    if cell["cache"] == FULL.label:  # It is certain to agree with itself, so these have no interval.
        certain = "equal", "overlap", "agreed", "f1_of_full", "exact_of_full"
        cell |= {name: Estimate(cell[name].value) for name in certain}
    return cell


def _table(report: Report, name: str, cells: list[Row]) -> None:
    first = cells[0]
    asked = "" if first["kind"] == "reasoning" else f" questions {first['questions']},"
    title = f"{name}: contexts {first['contexts']},{asked} tokens {first['tokens']:.0f}"
    shown = [column for column in _COLUMNS if not math.isnan(first[column].value)]
    if first["kind"] != "summary" and "overlap" in shown:  # For short answers, overlap adds little to equal.
        shown.remove("overlap")
    lines = [
        [cell["cache"], cell["share"], cell["kl"].format(".3g"), *(cell[column].percent(1) for column in shown)]
        for cell in cells
    ]
    columns = ["cache", "share", "KL", *(_COLUMNS[column] for column in shown)]
    if first["kind"] == "agent":
        columns += ["KL ratio", "most"]
        for line, cell in zip(lines, cells, strict=True):
            line += [cell.get("kl_ratio", Estimate(math.nan)).format(".2f"), cell["most_share"]]
    captions = ["" if report.tables else _CAPTION, _TRACE_CAPTIONS.get(first["kind"], "")]
    for field, (column, caption) in _EXTRAS.items():
        if any(cell.get(field) for cell in cells):
            columns.append(column)
            captions.append(caption)
            for line, cell in zip(lines, cells, strict=True):
                line.append(cell.get(field))
    report.table(title, " ".join(filter(None, captions)), columns, lines)


def _curves(report: Report, by_kind: dict[str, list[Row]]) -> None:
    caption = "KL against real bytes, with 95% intervals; lower and further left is better. Peers are squares."
    axes = report.figure("bytes", caption, rows=len(by_kind), height=4.2)
    for axis, (kind, cells) in zip(axes, by_kind.items(), strict=True):
        axis.set(title=kind, ylabel="KL per token")
        if inexact := [cell for cell in cells if cell["kl"].value > 0]:
            plot_against_bytes(axis, inexact, itemgetter("kl"))
            axis.set_yscale("log")
            add_legend(axis)
