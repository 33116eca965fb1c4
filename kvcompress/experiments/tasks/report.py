"""Accuracy by cache, by task and by depth. The mean is over the tasks on which the full cache gets half right."""

from collections.abc import Collection
from operator import itemgetter
from statistics import fmean

from kvcompress.experiments.comparison.intervals import Estimate, Outcome, accuracy, share_of_full
from kvcompress.experiments.comparison.plots import add_legend, plot_against_bytes, plot_curve
from kvcompress.experiments.comparison.variants import FULL, family, label
from kvcompress.experiments.harness.report import Report, grouped, rows_where
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.tasks.questions import TASKS

LEAST_FULL_ACCURACY = 0.5  # Below this, the model cannot do a task, whatever its cache.
QUARTERS = ("first", "second", "third", "last")


def tasks_report(rows: list[Row]) -> Report:
    full_right = {(row["context"], row["task"]): row["right"] for row in rows if label(row) == FULL.label}
    rows = [row | {"cache": label(row), "full_right": full_right[row["context"], row["task"]]} for row in rows]
    full = {task: _outcomes(rows_where(rows, cache=FULL.label), [task]) for task in TASKS}
    counted = [task for task in TASKS if accuracy(full[task]).value >= LEAST_FULL_ACCURACY]
    left_out = [task for task in TASKS if task not in counted]
    cells = [_cell(group, counted) for group in grouped(rows, "cache").values()]

    report = Report("Right answers on long-context tasks")
    questions = {task: len(full[task]) for task in TASKS}
    report.findings = {"counted": counted, "left_out": left_out, "questions": questions, "cells": cells}
    if left_out:
        report.verdict = (
            f"Left out of the mean, because the full cache gets under {LEAST_FULL_ACCURACY:.0%} right: "
            f"{', '.join(left_out)}."
        )
    _tables(report, cells, counted, min(questions.values()))
    if counted:
        report.draw(_curves, cells)
    return report


def _outcomes(rows: list[Row], tasks: Collection[str], quarter: int | None = None) -> list[Outcome]:
    """Those of the tasks' questions. With a `quarter` of the context, only those whose answer lies in it."""
    return [
        Outcome(row["kind"], row["context"], right, full_right)
        for row in rows
        if row["task"] in tasks
        for right, full_right, depth in zip(row["right"], row["full_right"], row["depths"], strict=True)
        if quarter is None or (depth is not None and min(int(4 * depth), 3) == quarter)
    ]


def _cell(rows: list[Row], counted: list[str]) -> Row:
    """One cache's figures."""
    first = rows[0]
    outcomes = _outcomes(rows, counted)
    by_depth = [_outcomes(rows, counted, quarter) for quarter in range(4)]
    return {
        "cache": first["cache"],
        "family": family(first),
        "peer": first.get("peer", False),
        "share": fmean(group[0]["share"] for group in grouped(rows, "context").values()),
        "mean": accuracy(outcomes),
        "of_full": Estimate(1.0) if first["cache"] == FULL.label and counted else share_of_full(outcomes),
        "tasks": {task: accuracy(_outcomes(rows, [task])) for task in TASKS},
        "depths": list(map(accuracy, by_depth)),
        "depth_questions": list(map(len, by_depth)),
    }


def _tables(report: Report, cells: list[Row], counted: list[str], questions: int) -> None:
    report.table(
        "Right answers",
        f"Per cent, over {questions} questions of each of these tasks: "
        f"{', '.join(counted) or 'none'}. share is real bytes over the full cache's in 16 bits, where an unquantised "
        "cache counts as 16-bit. Brackets hold 95% intervals, which need the extra `plots`.",
        ["cache", "share", "mean", "of the full cache's"],
        [[cell["cache"], cell["share"], cell["mean"].percent(1), cell["of_full"].percent(1)] for cell in cells],
    )
    report.table(
        "By task",
        f"Per cent right of {questions} questions, with intervals as above.",
        ["cache", *TASKS],
        [[cell["cache"], *map(Estimate.percent, cell["tasks"].values())] for cell in cells],
    )
    report.table(
        "By depth",
        "The same, by the quarter of the context in which the answer lies, over the mean's tasks but for variables. "
        f"The quarters have {', '.join(map(str, cells[0]['depth_questions']))} questions.",
        ["cache", *QUARTERS],
        [[cell["cache"], *map(Estimate.percent, cell["depths"])] for cell in cells],
    )


def _curves(report: Report, cells: list[Row]) -> None:
    caption = "Mean accuracy against real bytes, with 95% intervals; higher and further left is better."
    [by_bytes] = report.figure("bytes", caption, height=4.2)
    plot_against_bytes(by_bytes, cells, itemgetter("mean"))

    [by_depth] = report.figure("depth", "Accuracy by where the answer lies, with 95% intervals.", height=4.2)
    for index, cell in enumerate(cells):
        nudge = 0.3 * ((index + 0.5) / len(cells) - 0.5)  # This keeps the intervals from hiding each other.
        plot_curve(by_depth, cell["cache"], cell["peer"], [quarter + nudge for quarter in range(4)], cell["depths"])
    by_depth.set_xlabel("quarter of the context")
    by_depth.set_xticks(range(4), QUARTERS)
    for axis in (by_bytes, by_depth):
        axis.set(ylim=(-0.02, 1.02), ylabel="share of right answers")
        add_legend(axis)
