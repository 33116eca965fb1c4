"""E3's tables and trajectories. A row is one (prompt, head, method, size)."""

from statistics import fmean

import numpy as np

from kvcompress.experiments.harness.report import Report, format_cell, grouped, median, rows_where, share_name
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper import published as paper

_TRACED = ("heavy_hitter", "halving_recentred", "rehearsal")


def _ratio(closed_error: float, open_error: float) -> float:
    return 1.0 if closed_error == open_error else closed_error / max(open_error, 1e-300)


def _with_ratios(row: Row) -> Row:
    worst = {"worst_open": max(row["open"]), "worst_closed": max(row["closed"])}
    after = None
    if row["diverged"]:
        start = row["tracked"]
        after = _ratio(fmean(row["closed"][start:]), fmean(row["open"][start:]))
    return row | worst | {"ratio": _ratio(worst["worst_closed"], worst["worst_open"]), "after": after}


def closed_loop_report(rows: list[Row]) -> Report:
    report = Report("E3: closed-loop decoding")
    rows = [_with_ratios(row) for row in rows]
    table = []
    counts = []
    for (name, keep), group in grouped(rows, "method", "keep").items():
        diverged = rows_where(group, diverged=True)
        label = [name, share_name(keep)]
        errors = [median(group, "worst_open"), median(group, "worst_closed"), median(diverged, "ratio")]
        table.append(
            [*label, *errors, f"{len(diverged)} of {len(group)}", median(group, "tracked"), median(group, "agreement")]
        )
        sides = [np.sign(row["ratio"] - 1) for row in diverged]
        heads = grouped(diverged, "head").values()
        above = f"{sum(median(head, 'ratio') > 1 for head in heads)} of {len(heads)}"
        counts.append([*label, sides.count(1), sides.count(-1), sides.count(0), above])
    caption = "Worst error over each loop's own queries, median over rows. The ratio is over rows that diverged."
    gaps = [row["shared_gap"] for row in rows if "shared_gap" in row]  # older result files have none
    if gaps:
        report.findings["shared_gap"] = max(gaps)
        caption += f" Before the tokens diverge, the loops' errors differ by at most {format_cell(max(gaps))}."
    report.table("Open and closed loop", caption, paper.E3.columns, table)
    report.tables.append(paper.E3)
    columns = ["method", "keep", "worse", "better", "equal", "heads with a median ratio above 1"]
    report.table("The closed loop as counts", "Diverged rows, closed against open.", columns, counts)

    ratios = {}
    for name, group in grouped(rows, "method").items():
        diverged = rows_where(group, diverged=True)
        ratios[name] = [median(group, "ratio"), median(diverged, "ratio"), median(diverged, "after")]
    report.findings["ratios"] = ratios
    ours = ["method", "all rows", "diverged", "after divergence"]
    report.table(
        "Closed over open, sizes pooled",
        "After divergence: the ratio of mean errors from the first divergent step on.",
        [*ours, "paper, Qwen: diverged", "after", "Llama: diverged", "after"],
        ([name, *values, *paper.E3_RATIOS.get(name, [None] * 4)] for name, values in ratios.items()),
    )
    oracle = median(rows_where(rows, method="heavy_hitter", diverged=True), "ratio")
    construction = median(rows_where(rows, method="halving_recentred", diverged=True), "ratio")
    outcome = "consistent" if oracle - 1 > abs(construction - 1) else "not supported"
    report.verdict = (
        "Pre-registered rule (the query-aware oracle degrades in the closed loop, the construction does not): "
        f"{'not tested' if np.isnan(oracle + construction) else outcome}. Over diverged rows the oracle's ratio is "
        f"{format_cell(oracle)} and the construction's {format_cell(construction)}; "
        "the rule sets no margin. The paper: consistent."
    )
    report.draw(_trajectories, rows)
    return report


def _trajectories(report: Report, rows: list[Row]) -> None:
    sizes = grouped(rows, "keep")
    caption = "Median error at each step over diverged rows: the open loop wide and pale, the closed loop thin."
    axes = report.figure("trajectories", caption, columns=len(sizes))
    for axis, (keep, group) in zip(axes, sizes.items(), strict=True):
        for index, name in enumerate(_TRACED):
            diverged = rows_where(group, method=name, diverged=True)
            if diverged:
                open_loop = np.median([row["open"] for row in diverged], 0)
                closed_loop = np.median([row["closed"] for row in diverged], 0)
                axis.plot(open_loop, color=f"C{index}", linewidth=4, alpha=0.3)
                axis.plot(closed_loop, color=f"C{index}", linewidth=1, label=f"{name} ({len(diverged)} rows)")
        axis.set(title=f"keep {share_name(keep)}", xlabel="decode step", ylabel="attention error")
        if axis.lines:
            axis.set_yscale("log")
            axis.legend(fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2))
        else:
            axis.text(0.5, 0.5, "no row diverged", ha="center", transform=axis.transAxes)
