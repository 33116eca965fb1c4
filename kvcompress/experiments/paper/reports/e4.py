"""E4's tables and figures."""

import math
from typing import Any

import numpy as np

from kvcompress.coresets.balancing.recursion import PAPER_CAP
from kvcompress.experiments.harness.report import Report, format_cell, grouped, median, rows_where
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper import published as paper
from kvcompress.experiments.paper.reports.crossings import (
    CONFIGURATION,
    MAX_FITTED_RHO,
    crossings,
    highest_slope_count,
    size_ratio,
    slope_fit,
)

_COLOURS = {name: f"C{index}" for index, name in enumerate(paper.OBLIVIOUS)}


def scaling_report(rows: list[Row], eps: float, entries: int) -> Report:
    report = Report("E4: scaling on synthetic instances")
    grid = rows_where(rows, kind="grid")
    found = crossings(grid, eps)
    size = max(4, entries // 64)
    _at_one_size(report, grid, size, entries)
    ratios = _ratios(report, found, eps)
    _slopes(report, found)
    _separation(report, rows_where(rows, kind="separation"))
    _uncapped(report, rows_where(rows, kind="uncapped", size=size), size)
    _fixed_dimension(report, rows, eps)
    report.draw(_error_figure, grid, eps)
    report.draw(_size_figure, grid, found, ratios)
    return report


def _at_one_size(report: Report, grid: list[Row], size: int, entries: int) -> None:
    errors = _median_errors(rows_where(grid, size=size))
    report.findings["fixed_size"] = errors
    rhos = sorted(grouped(grid, "rho"))
    report.table(
        f"Worst error at {size} of {entries} entries",
        "Median over seeds, families and dimensions. In brackets, the paper's at 1024 of 65536.",
        ["method", *(f"rho = {rho:g}" for rho in rhos)],
        [[name, *_line_with_paper(by_rho, paper.E4_FIXED[name], rhos)] for name, by_rho in errors.items()],
    )


def _uncapped(report: Report, rows: list[Row], size: int) -> None:
    errors = _median_errors(rows)
    if not errors:
        return
    report.findings["uncapped"] = errors
    table = []
    for name, by_rho in errors.items():
        for rho, error in by_rho.items():
            table.append([name, rho, error, error / errors["uniform"][rho]])
    report.table(
        "Halving with no cap",
        f"Worst error at {size} entries on the sphere with d_k = 8 and d_v = 1, median over seeds. Not in the paper.",
        ["method", "rho", "error", "over uniform's"],
        table,
    )


def _line_with_paper(ours: dict[Any, Any], theirs: dict[Any, Any], columns: list[Any]) -> list[str]:
    """Each of our figures, with the paper's in brackets where it has one."""
    cells = []
    for column in columns:
        published = theirs.get(column)
        cells.append(format_cell(ours[column]) + ("" if published is None else f" ({published})"))
    return cells


def _label(configuration: tuple[str, int, int]) -> str:
    return "{}, d_k {}, d_v {}".format(*configuration)


def _median_errors(rows: list[Row]) -> dict[str, dict[float, float]]:
    """The median worst error, by method and then by rho."""
    errors = {}
    for name, of_method in grouped(rows, "method").items():
        errors[name] = {rho: median(group, "worst") for rho, group in grouped(of_method, "rho").items()}
    return errors


def _over_uniform(found: list[Row], name: str, rhos: list[float]) -> dict[Any, dict[float, float | None]]:
    """A method's crossing over uniform sampling's, by configuration and then by rho."""
    ratios: dict[Any, dict[float, float | None]] = {}
    for configuration, group in grouped(found, *CONFIGURATION).items():
        ratios[configuration] = {}
        for rho in rhos:
            uniform = rows_where(group, method="uniform", rho=rho)
            ratios[configuration][rho] = size_ratio(rows_where(group, method=name, rho=rho), uniform)
    return ratios


def _ratios(report: Report, found: list[Row], eps: float) -> dict[Any, dict[float, float | None]]:
    rhos = sorted(rho for rho in grouped(found, "rho") if rho <= MAX_FITTED_RHO)
    halving = _over_uniform(found, "halving", rhos)
    table = []
    for configuration, by_rho in halving.items():
        published = paper.E4_RATIOS.get(configuration, {})
        table.append([_label(configuration), *_line_with_paper(by_rho, published, rhos)])
    report.findings["size_ratio"] = {}
    for name, published in paper.E4_MEDIAN_RATIOS.items():
        cells = _over_uniform(found, name, rhos).values()
        medians = {rho: median(cell[rho] for cell in cells) for rho in rhos}
        report.findings["size_ratio"][name] = medians
        table.append([f"median, {name}", *_line_with_paper(medians, published, rhos)])
    below_one = []
    for rho in rhos:
        at_rho = [by_rho[rho] for by_rho in halving.values()]
        defined = [ratio for ratio in at_rho if ratio is not None]
        below_one.append(f"{sum(ratio < 1 for ratio in defined)} of {len(defined)}")
    table.append(["below one", *below_one])
    caption = f"Halving's fitted size to reach eps = {eps} over uniform sampling's. In brackets, the paper's."
    report.table("Size at the tolerance", caption, ["configuration", *(f"rho = {rho:g}" for rho in rhos)], table)
    return halving


def _within(fit: Row) -> bool:
    return fit["slope"] is not None and abs(fit["slope"] - 1) <= 0.1


def _format_fit(fit: Row) -> str:
    if fit["slope"] is None:
        return "-"
    return f"{fit['slope']:.2f}{'*' * _within(fit)}{'†' * fit['dagger']} [{fit['low']:.2f}, {fit['high']:.2f}]"


def _slopes(report: Report, found: list[Row]) -> None:
    fits = {key: slope_fit(group) for key, group in grouped(found, "family", "value_dim", "method", "key_dim").items()}
    key_dims = list(grouped(found, "key_dim"))
    table = []
    for family, value_dim, method in grouped(found, "family", "value_dim", "method"):
        ours = {key_dim: _format_fit(fits[family, value_dim, method, key_dim]) for key_dim in key_dims}
        published = paper.E4_SLOPES.get((family, value_dim, method), {})
        table.append([f"{family}, d_v {value_dim}", method, *_line_with_paper(ours, published, key_dims)])
    report.table(
        "Slope of log size against rho",
        "Over rho <= 4: the median and range over seeds, then the paper's median. * is within 1 +- 0.1; † rests on a "
        "crossing outside the fitted sizes; - is excluded.",
        ["keys", "method", *(f"d_k = {dim}" for dim in key_dims)],
        table,
    )
    fitted = [row for row in found if row["rho"] <= MAX_FITTED_RHO]
    slopes: dict[Any, dict[str, float | None]] = {}
    for (family, value_dim, method, key_dim), fit in fits.items():
        slopes.setdefault((family, key_dim, value_dim), {})[method] = fit["slope"]
    counts: dict[str, Any] = {
        "fits": len(fits),
        "within 1 +- 0.1": sum(map(_within, fits.values())),
        "excluded": sum(fit["slope"] is None for fit in fits.values()),
        "marked †": sum(fit["dagger"] for fit in fits.values()),
        "largest slope": max((fit["slope"] for fit in fits.values() if fit["slope"] is not None), default=None),
        "share of crossings outside their fit": 1 - np.mean([row["inside"] for row in fitted]) if fitted else None,
        "share of curves that only fall": np.mean([row["monotone"] for row in fitted]) if fitted else None,
        "median upward step": median(step for row in fitted for step in row["upward_steps"]),
        "configurations where halving's slopes are highest": "{} of {}".format(*highest_slope_count(slopes.values())),
    }
    report.findings["fits"] = counts
    report.table(
        "The fits",
        "Over rho <= 4. An upward step is a rise in the worst error from one size to the next. Halving's slopes are "
        "highest where both of its variants are above every baseline.",
        ["", "here", "paper"],
        zip(counts, counts.values(), paper.E4_FITS, strict=True),
    )
    met = counts["within 1 +- 0.1"] == len(fits)
    report.verdict = (
        f"Pre-registered rule (a slope of 1 +- 0.1 for every method): {'met' if met else 'not met'}; "
        f"it holds in {counts['within 1 +- 0.1']} of {len(fits)} fits. The paper: 5 of 60."
    )


def _separation(report: Report, rows: list[Row]) -> None:
    dims = grouped(rows, "key_dim")
    best = {dim: min(row["walk"] for row in group) for dim, group in dims.items()}
    report.findings["witness"] = best
    sign_sums = {dim: int(max(abs(row["sign_sum"]) for row in group)) for dim, group in dims.items()}
    report.findings["largest_sign_sum"] = sign_sums
    table = []
    for dim, group in dims.items():
        bound = math.sqrt(dim) / math.e
        balanced = dim * math.sinh(dim**-0.5)
        greedy = max(row["greedy"] for row in group)
        papers_walk, papers_greedy = paper.E4_SEPARATION.get(dim, (None, None))
        walk = [f"{best[dim]:.3f}", papers_walk, sign_sums[dim]]
        table.append([dim, bound, f"{balanced:.3f}", *walk, greedy, papers_greedy])
    report.table(
        "The separation instance",
        "At rho = 1, the walk's signed sum at its witness query must exceed the bound, and the greedy's stay under e. "
        "That sum is a closed form in the sum of the signs, so it says of the walk only that its halves are of equal "
        "size. In the paper, the signs sum to at most 2.",
        [
            "d_k",
            "bound",
            "any balanced signing",
            "walk, best seed",
            "paper",
            "sum of the signs, worst seed",
            "greedy, worst seed",
            "paper",
        ],
        table,
    )


def _fixed_dimension(report: Report, rows: list[Row], eps: float) -> None:
    signings = rows_where(rows, kind="discrepancy")
    if not signings:
        return
    found = crossings(rows_where(rows, kind="fixed_dimension"), eps)
    fits = {name: slope_fit(group) for name, group in grouped(found, "method").items()}
    report.findings["fixed_dimension_slope"] = fits
    table = []
    for (name, rho), group in sorted(grouped(signings, "method", "rho").items()):
        size = median(rows_where(found, method=name, rho=rho), "size")
        table.append([name, rho, size, size / math.exp(rho), median(group, "discrepancy"), median(group, "grid")])
    report.table(
        "The d_k = 2 check",
        "The size should grow no faster than e^rho, and one signing's discrepancy over e^rho should not grow. Medians "
        "over seeds, on the sphere with d_v = 1. Not in the paper. Slopes of log size: "
        + "; ".join(f"{name} {_format_fit(fit)}" for name, fit in fits.items()),
        ["method", "rho", "size to reach eps", "size / e^rho", "discrepancy / e^rho", "grid figure"],
        table,
    )


def _error_figure(report: Report, grid: list[Row], eps: float) -> None:
    configurations = grouped(grid, *CONFIGURATION)
    shown = max(configurations, key=lambda c: (c[0] == "sphere", c[1], c[2]))
    by_rho = grouped(configurations[shown], "rho")
    sizes = sorted(grouped(grid, "size"))
    caption = f"Worst error against size ({_label(shown)}), median over seeds. eps is dashed and the cap dotted."
    axes = report.figure("errors", caption, columns=len(by_rho))
    for axis, (rho, group) in zip(axes, by_rho.items(), strict=True):
        for name, (x, _, middle, _) in _curves(rows_where(group, at_cap=False), "size", "worst").items():
            axis.loglog(x, middle, ".-", color=_COLOURS[name], label=name)
        axis.axhline(eps, linestyle="--", color="grey")
        if sizes[-1] >= PAPER_CAP:
            axis.axvline(PAPER_CAP, linestyle=":", color="grey")
        axis.set(title=f"rho = {rho:g}", xlabel="size", ylabel="worst error")
    axes[0].legend(fontsize="small", frameon=False)


def _size_figure(report: Report, grid: list[Row], found: list[Row], ratios: dict[Any, Any]) -> None:
    sizes = sorted(grouped(grid, "size"))
    caption = "Left: fitted size to reach eps, by configuration, shaded over seeds; dots bound the fitted sizes."
    left, right = report.figure(
        "sizes", f"{caption} Right: halving's size over uniform sampling's.", columns=2, height=4
    )
    fitted = [row for row in found if row["rho"] <= MAX_FITTED_RHO and row["method"] in ("uniform", "halving")]
    for index, group in enumerate(grouped(fitted, *CONFIGURATION).values()):
        for name, (x, low, middle, high) in _curves(group, "rho", "size").items():
            left.semilogy(x, middle, color=_COLOURS[name], linewidth=1, label=None if index else name)
            left.fill_between(x, low, high, color=_COLOURS[name], alpha=0.1, linewidth=0)
    for bound in {sizes[0], sizes[-1], max(size for size in sizes if size < PAPER_CAP)}:
        left.axhline(bound, linestyle=":", color="grey")
    left.set(xlabel="rho", ylabel="size to reach eps", ylim=(sizes[0] / 4, sizes[-1] * 2))
    if fitted:
        left.legend(frameon=False)
    for index, (configuration, by_rho) in enumerate(ratios.items()):
        style = "o-" if configuration[0] == "sphere" else "s--"
        heights = np.array(list(by_rho.values()), float)  # None becomes NaN, which is not drawn
        right.plot(list(by_rho), heights, style, color=f"C{index % 6}", ms=3, label=_label(configuration))
    right.axhline(1, color="grey", linewidth=0.6)
    right.set(xlabel="rho", ylabel="size ratio", ylim=(0, None))
    right.legend(fontsize="x-small", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def _curves(rows: list[Row], x: str, y: str) -> dict[str, np.ndarray]:
    """By method: x, then the least, the median and the greatest y over seeds."""
    curves = {}
    for name, group in grouped(rows, "method").items():
        points = []
        for at, seeds in sorted(grouped(group, x).items()):
            points.append([at, *np.quantile([row[y] for row in seeds], [0, 0.5, 1])])
        curves[name] = np.array(points).T
    return curves
