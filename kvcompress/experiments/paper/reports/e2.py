"""E2's tables and figure. The two query populations are never pooled.

A *cell* is one instance, method and size. An instance is *near hard max* if its queries attend to only a few keys, and
*soft* otherwise.
"""

import math
from collections.abc import Callable

import numpy as np

from kvcompress.coresets.balancing import PAPER_RANK
from kvcompress.coresets.balancing.halving import TRIALS
from kvcompress.coresets.balancing.levels import DEGENERATE
from kvcompress.coresets.balancing.recursion import PAPER_CAP
from kvcompress.experiments.harness.report import Report, format_cell, grouped, median, rows_where, share_name
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper import published as paper

HARD_MAX = 16  # the participation ratio at or below which an instance is near hard max
_BANDS = ((0, 50), (50, 100), (100, 200), (200, math.inf))


def matched_size_report(rows: list[Row]) -> Report:
    report = Report("E2: constructions at matched size")
    instances = rows_where(rows, kind="instance")
    soft = {row["unit"] for row in instances if row["participation"] > HARD_MAX}
    measured = rows_where(rows, kind="cell")
    keeps = sorted(grouped(measured, "keep"))
    shown = [keep for keep in keeps if keep in paper.E2_KEEPS] or keeps
    soft_heads = len({row["head"] for row in instances if row["unit"] in soft})
    report.findings["not near hard max"] = {"instances": len(soft), "heads": soft_heads}
    of_soft = [row for row in measured if row["unit"] in soft]
    if of_soft:
        title = f"Worst-case error, {len(soft)} instances of {soft_heads} heads not near hard max"
        _errors(report, title, of_soft, shown, median)
    _errors(report, f"Worst-case error, all {len(instances)} instances", measured, shown, median)

    def worst_seed(group: list[Row], name: str) -> float:
        return median(max(row[name] for row in seeds) for seeds in grouped(group, "unit").values())

    _errors(report, "The worst seed of each instance", of_soft or measured, shown, worst_seed)
    report.tables.append(paper.E2)
    cells = _cells(measured, soft)
    _wins(report, cells, instances)
    cells = rows_where(cells, soft=True) or cells
    _matched_error(report, cells, keeps[0])
    _concentration(report, instances)
    _kernel(report, instances)
    _levels(report, rows_where(rows, kind="level"))
    report.draw(_figure, cells, shown)
    return report


def _errors(
    report: Report, title: str, rows: list[Row], keeps: list[float], statistic: Callable[[list[Row], str], float]
) -> None:
    columns = [(population, keep) for population in ("real", "sphere") for keep in keeps]
    table = []
    for name, group in grouped(rows, "method").items():
        errors = [statistic(rows_where(group, keep=keep), population) for population, keep in columns]
        table.append([name, *errors])
    report.table(
        title,
        "Medians, in units of the largest value norm. heavy_hitter and per_query see the real queries; rehearsal sees "
        "only the prompt's.",
        ["method", *(f"{population} {share_name(keep)}" for population, keep in columns)],
        table,
    )


def _cells(rows: list[Row], soft: set[str]) -> list[Row]:
    """One row for each cell, with its median error over seeds on the real queries, and the ratio to uniform's."""
    groups = grouped(rows, "unit", "keep", "method")
    cells = []
    for (unit, keep, _), seeds in groups.items():
        uniform = max(median(groups[unit, keep, "uniform"], "real"), 1e-300)
        errors = [row["real"] for row in seeds]
        cell = {
            "error": median(errors),
            "uniform": uniform,
            "ratio": median(errors) / uniform,
            "soft": unit in soft,
            "range": (min(errors) / uniform, max(errors) / uniform),
        }
        cells.append(seeds[0] | cell)
    return cells


def _wins(report: Report, cells: list[Row], instances: list[Row]) -> None:
    def wins(group: list[Row]) -> str:
        return f"{sum(cell['ratio'] < 1 for cell in group)} of {len(group)}"

    cuts = np.quantile([row["rho"] for row in instances], [1 / 3, 2 / 3])

    def by_tercile(group: list[Row]) -> list[list[Row]]:
        terciles: list[list[Row]] = [[], [], []]
        for cell in group:
            terciles[np.searchsorted(cuts, cell["rho"])].append(cell)
        return terciles

    table = []
    for name, group in grouped(cells, "method").items():
        if name == "uniform":
            continue
        soft = rows_where(group, soft=True)
        terciles = by_tercile(soft)
        clean = [cell for cell in soft if cell["pairs"] <= PAPER_CAP and cell["rho"] <= 100]
        counts = [wins(soft), wins(group), wins(terciles[0]), wins(clean)]
        deciles = np.quantile([cell["ratio"] for cell in soft], [0.1, 0.9]).tolist() if soft else [None, None]
        tercile_ratios = [median(tercile, "ratio") for tercile in terciles]
        table.append([name, *counts, median(soft, "ratio"), *deciles, *tercile_ratios])
    columns = ["wins", "with hard max", "low-rho tail", "clean", "ratio", "10%", "90%", "tercile 1", "2", "3"]
    caption = (
        "Cells (instance, size) in which a method beats uniform sampling on the real queries, and its error ratio."
    )
    theirs = []
    for model, (alone, *pooled) in paper.E2_WINS.items():
        counts = [alone, *(f"{count} (both variants)" for count in pooled)]
        theirs.append([f"paper, {model}: halving", *counts, *paper.E2_RATIOS[model]])
    report.table("Against uniform sampling", caption, ["method", *columns], table + theirs)
    report.findings["wins"] = {row[0]: dict(zip(columns, row[1:], strict=True)) for row in table}

    ours = rows_where(cells, method="halving") or rows_where(cells, method="halving_recentred")
    if ours:
        thirds = [median(tercile, "ratio") for tercile in by_tercile(ours)]
        met = all(cell["ratio"] < 1 for cell in ours) and thirds[0] > thirds[1] > thirds[2]
        report.verdict = (
            "Pre-registered rule (the construction beats uniform sampling at every size on every head, by a gap that "
            f"widens with rho): {'met' if met else 'not met'}. It wins {wins(ours)} cells, with the ratios "
            f"{', '.join(map(format_cell, thirds))} by tercile of rho. The paper: not met."
        )


def _size_ratios(cells: list[Row], smallest: float) -> list[float]:
    """For each instance and size of one method: the least size that reaches uniform's error there, over that size."""
    ratios = []
    for sizes in grouped(cells, "unit").values():
        for target in sizes:
            reaching = [cell["keep"] for cell in sizes if cell["error"] <= target["uniform"]]
            if reaching and target["keep"] > smallest:
                ratios.append(min(reaching) / target["keep"])
    return ratios


def _matched_error(report: Report, cells: list[Row], smallest: float) -> None:
    table = []
    for name, group in grouped(cells, "method").items():
        if name != "uniform":
            ratios = _size_ratios(group, smallest)
            fewer = float(np.mean(np.less(ratios, 1))) if ratios else None
            table.append([name, median(ratios), fewer, *paper.E2_MATCHED.get(name, [None] * 4)])
    report.table(
        "Matched error",
        "The least swept size that reaches uniform's error at size T, over T; and how often that is below 1.",
        ["method", "size ratio", "fewer keys", "paper, Qwen: ratio", "fewer", "Llama: ratio", "fewer"],
        table,
    )


def _concentration(report: Report, instances: list[Row]) -> None:
    table = []
    for head, group in grouped(instances, "head").items():
        entries = f"{min(row['pairs'] for row in group)}-{max(row['pairs'] for row in group)}"
        hard = f"{sum(row['participation'] <= HARD_MAX for row in group)} of {len(group)}"
        rho, participation, top_mass = (median(group, name) for name in ("rho", "participation", "top_mass"))
        table.append([head, rho, participation, entries, top_mass, hard])
    report.table(
        "Softmax concentration",
        "Medians over each head's instances. In the paper, 26 (Qwen) and 29 (Llama) of 54 are near hard max.",
        ["head", "rho", "participation ratio", "entries", "top-1 mass", "near hard max"],
        table,
    )


def _kernel(report: Report, instances: list[Row]) -> None:
    table = []
    for low, high in _BANDS:
        band = [row for row in instances if low <= row["rho"] < high]
        if not band:
            continue
        line = [
            f"[{low}, {high})",
            len(band),
            len(grouped(band, "head")),
            median(band, "rank"),
            sum(row["rank"] == PAPER_RANK for row in band),
            median(band, "correlation"),
            median(band, "exponential_correlation"),
            sum(row["exponential_correlation"] <= DEGENERATE for row in band),
            max(row["residual"] for row in band),
        ]
        table.append(line)
    report.table(
        "Kernel census",
        "Pivoted Cholesky of the Gram matrix, and its largest off-diagonal correlation over 1024 sampled entries.",
        ["rho", "instances", "heads", "rank", "saturated", "full", "exponential blocks", "degenerate", "residual"],
        table + paper.E2_KERNEL,
    )


def _levels(report: Report, levels: list[Row]) -> None:
    """A row is one level of one walk. Older result files have none, so each table says how many instances it covers."""
    if not levels:
        return
    table = []
    for (name, number), group in sorted(grouped(levels, "method", "level").items()):
        totals = _totals(group)
        table.append([name, number, median(group, "held"), *totals.values(), median(group, "signed_sum")])
    report.findings["levels"] = {name: _totals(group) for name, group in grouped(levels, "method").items()}
    report.table(
        "Trials and residuals by level",
        f"Over {len(grouped(levels, 'unit'))} instances and their seeds. Halving redraws a signing that fails its "
        f"checks, and keeps trial {TRIALS} even if that fails; balancekv has no checks. The residual is the largest "
        "diagonal element of the Gram matrix that its factor leaves out. In the paper, every level of halving was "
        "accepted at its first trial.",
        ["method", "level", "median entries", *totals, "median signed sum"],
        table,
    )
    _degeneracy(report, rows_where(levels, method="balancekv"))


def _totals(levels: list[Row]) -> Row:
    return {
        "signings": len(levels),
        "redrawn": sum(level["trials"] > 1 for level in levels),
        "most trials": max(level["trials"] for level in levels),
        "kept though failed": sum(not level["accepted"] for level in levels),
        "median residual": median(levels, "residual"),
        "largest residual": max(level["residual"] for level in levels),
    }


def _degeneracy(report: Report, levels: list[Row]) -> None:
    if not levels:
        return
    instances = grouped(levels, "unit")
    flagged = grouped([level for level in levels if level["degenerate"] or level["underflowed"]], "unit")
    report.findings["balancekv_flagged"] = f"{len(flagged)} of {len(instances)}"
    table = []
    for unit, group in instances.items():
        flags = [sum(level[flag] for level in group) for flag in ("degenerate", "underflowed")]
        table.append([unit, group[0]["rho"], len(group), *flags])
    report.table(
        "BalanceKV's degeneracy",
        f"{len(flagged)} of {len(instances)} instances have a flagged signing. It is degenerate if no two entries "
        f"have a correlation above {DEGENERATE:g}, so that its signs are random, and underflowed if some diagonal "
        "element is zero. In the paper, all 12 of Qwen's instances above rho = 100 were flagged.",
        ["instance", "rho", "signings", "degenerate", "underflowed"],
        table,
    )


def _figure(report: Report, cells: list[Row], keeps: list[float]) -> None:
    caption = "Error on the real queries over uniform's: points are instances, whiskers cover seeds, bars are medians."
    axes = report.figure(
        "matched_size", caption + " Hollow marks see the real queries.", columns=len(keeps), height=4.4
    )
    for axis, keep in zip(axes, keeps, strict=True):
        methods = grouped(rows_where(cells, keep=keep), "method")
        for place, (name, group) in enumerate(methods.items()):
            x = place + np.linspace(-0.3, 0.3, len(group))
            colour = f"C{place}"
            axis.vlines(x, *np.array([cell["range"] for cell in group]).T, colors=colour, linewidth=0.6)
            face = "none" if name in paper.QUERY_AWARE else colour
            axis.scatter(x, [cell["ratio"] for cell in group], s=12, edgecolors=colour, facecolors=face)
            axis.hlines(median(group, "ratio"), place - 0.4, place + 0.4, colors="black")
        axis.axhline(1, color="grey", linewidth=0.6)
        axis.set(title=f"keep {share_name(keep)}", yscale="log", ylabel="error / uniform's")
        axis.set_xticks(range(len(methods)), list(methods), rotation=45, ha="right")
