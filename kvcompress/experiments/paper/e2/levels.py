"""E2's tables on the walks themselves. A row is one level of one (instance, method, seed)."""

from kvcompress.coresets.balancing.halving import TRIALS
from kvcompress.coresets.balancing.levels import DEGENERATE
from kvcompress.experiments.harness.report import Report, grouped, median, rows_where
from kvcompress.experiments.harness.results import Row


def add_level_tables(report: Report, levels: list[Row]) -> None:
    """Older result files have no levels, so each table says how many instances it covers."""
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
