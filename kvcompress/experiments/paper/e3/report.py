"""E3's tables and trajectories. A row is one (prompt, head, method, size)."""

from statistics import fmean

import numpy as np

from kvcompress.experiments.harness.report import Report, grouped, having, median, share_name, spell
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper import published as paper

_TRACED = ("heavy_hitter", "halving_recentred", "rehearsal")


def _ratio(closed: float, opened: float) -> float:
    return 1.0 if closed == opened else closed / max(opened, 1e-300)


def _with_ratios(row: Row) -> Row:
    worst = {"worst_open": max(row["open"]), "worst_closed": max(row["closed"])}
    after = _ratio(*(fmean(row[loop][row["tracked"] :]) for loop in ("closed", "open"))) if row["diverged"] else None
    return row | worst | {"ratio": _ratio(worst["worst_closed"], worst["worst_open"]), "after": after}


def closed_loop_report(rows: list[Row]) -> Report:
    report, rows = Report("E3: closed-loop decoding"), [_with_ratios(row) for row in rows]
    table, counts = [], []
    for (name, keep), group in grouped(rows, "method", "keep").items():
        diverged, label = having(group, diverged=True), [name, share_name(keep)]
        errors = [median(group, "worst_open"), median(group, "worst_closed"), median(diverged, "ratio")]
        table.append(
            [*label, *errors, f"{len(diverged)} of {len(group)}", median(group, "tracked"), median(group, "agreement")]
        )
        sides, heads = [np.sign(row["ratio"] - 1) for row in diverged], grouped(diverged, "head").values()
        above = f"{sum(median(head, 'ratio') > 1 for head in heads)} of {len(heads)}"
        counts.append([*label, sides.count(1), sides.count(-1), sides.count(0), above])
    caption = "Worst error over each loop's own queries, median over rows. The ratio is over rows that diverged."
    report.table("Open and closed loop", caption, paper.E3.columns, table)
    report.tables.append(paper.E3)
    columns = ["method", "keep", "worse", "better", "equal", "heads with a median ratio above 1"]
    report.table("The closed loop as counts", "Diverged rows, closed against open.", columns, counts)

    ratios = report.findings["ratios"] = {
        name: [median(group, "ratio"), *(median(having(group, diverged=True), cut) for cut in ("ratio", "after"))]
        for name, group in grouped(rows, "method").items()
    }
    report.table(
        "Closed over open, sizes pooled",
        "After divergence: the ratio of mean errors from the first divergent step on.",
        [
            "method",
            "all rows",
            "diverged",
            "after divergence",
            "paper, Qwen: diverged",
            "after",
            "Llama: diverged",
            "after",
        ],
        ([name, *values, *paper.E3_RATIOS.get(name, [None] * 4)] for name, values in ratios.items()),
    )
    oracle, construction = (ratios.get(name, [np.nan] * 3)[1] for name in ("heavy_hitter", "halving_recentred"))
    outcome = "consistent" if oracle - 1 > abs(construction - 1) else "not supported"
    report.verdict = (
        "Pre-registered rule (the query-aware oracle degrades in the closed loop, the construction does not): "
        f"{'not tested' if np.isnan(oracle + construction) else outcome}. Over diverged rows the oracle's ratio is "
        f"{spell(oracle)} and the construction's {spell(construction)}; the rule sets no margin. The paper: consistent."
    )
    _trajectories(report, rows)
    return report


def _trajectories(report: Report, rows: list[Row]) -> None:
    sizes = grouped(rows, "keep")
    caption = "Median error at each step over diverged rows: the open loop wide and pale, the closed loop thin."
    for axis, (keep, group) in zip(
        report.figure("trajectories", caption, columns=len(sizes)), sizes.items(), strict=True
    ):
        for index, name in enumerate(_TRACED):
            if diverged := having(group, method=name, diverged=True):
                opened, closed = (np.median([row[loop] for row in diverged], 0) for loop in ("open", "closed"))
                axis.plot(opened, color=f"C{index}", linewidth=4, alpha=0.3)
                axis.plot(closed, color=f"C{index}", linewidth=1, label=f"{name} ({len(diverged)} rows)")
        axis.set(title=f"keep {share_name(keep)}", xlabel="decode step", ylabel="attention error")
        if axis.lines:
            axis.set_yscale("log")
            axis.legend(fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2))
        else:
            axis.text(0.5, 0.5, "no row diverged", ha="center", transform=axis.transAxes)
