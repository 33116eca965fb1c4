"""E4's estimators: the size at which an error curve reaches eps (its *crossing*), and how that grows with rho."""

import math
from collections.abc import Iterable

import numpy as np

from kvcompress.experiments.harness.report import grouped, median
from kvcompress.experiments.harness.results import Row

CONFIGURATION = ("family", "key_dim", "value_dim")
MAX_FITTED_RHO = 4
_CONSTRUCTION = ("halving", "halving_recentred")


def crossings(rows: list[Row], eps: float) -> list[Row]:
    """Find where each curve's least-squares line of log error on log size reaches eps. Sizes at the cap stay out.

    Unlike the paper, which does not define its *upward step*, we take it to be a rise in the worst error from one size
    to the next. The report gives the median of all such rises at rho <= 4.
    """
    found = []
    below_cap = [row for row in rows if not row["at_cap"]]
    for curve in grouped(below_cap, *CONFIGURATION, "method", "rho", "seed").values():
        curve = sorted(curve, key=lambda row: row["size"])
        sizes = [row["size"] for row in curve]
        errors = [max(row["worst"], 1e-300) for row in curve]
        slope, intercept = np.polyfit(np.log(sizes), np.log(errors), 1)
        log_size = (math.log(eps) - intercept) / slope if slope < 0 else math.inf
        size = math.exp(np.clip(log_size, -50, 50))
        upward_steps = [float(step) for step in np.diff(errors) if step > 0]
        shape = {"inside": sizes[0] < size <= sizes[-1], "monotone": not upward_steps, "upward_steps": upward_steps}
        found.append(curve[0] | {"size": size} | shape)
    return found


def slope_fit(found: list[Row]) -> Row:
    """The slope of log size on rho for one configuration and method: by seed, then the median and the extremes."""
    found = [row for row in found if row["rho"] <= MAX_FITTED_RHO]
    sizes = [row["size"] for row in found]
    outside = sum(not row["inside"] for row in found)
    if len(grouped(found, "rho")) < 2 or 2 * outside >= len(found) or max(sizes) < 1.05 * min(sizes):
        return {"slope": None, "dagger": False}
    slopes = []
    for of_seed in grouped(found, "seed").values():
        rhos = [row["rho"] for row in of_seed]
        log_sizes = np.log([row["size"] for row in of_seed])
        slope, _ = np.polyfit(rhos, log_sizes, 1)
        slopes.append(float(slope))
    return {"slope": median(slopes), "low": min(slopes), "high": max(slopes), "dagger": outside > 0}


def highest_slope_count(configurations: Iterable[dict[str, float | None]]) -> tuple[int, int]:
    """Count the configurations in which every variant of halving has a higher slope than every baseline.

    The second number counts those that can be judged: with both kinds of method, and no excluded fit.
    """
    highest = 0
    judged = 0
    for by_method in configurations:
        slopes = {name: slope for name, slope in by_method.items() if slope is not None}
        ours = [slope for name, slope in slopes.items() if name in _CONSTRUCTION]
        baselines = [slope for name, slope in slopes.items() if name not in _CONSTRUCTION]
        if ours and baselines and len(slopes) == len(by_method):
            judged += 1
            highest += min(ours) > max(baselines)
    return highest, judged


def size_ratio(method: list[Row], uniform: list[Row]) -> float | None:
    """The median ratio over the seeds with both crossings inside their fits, or None if under half are such seeds."""
    baseline = {row["seed"]: row["size"] for row in uniform if row["inside"]}
    ratios = [row["size"] / baseline[row["seed"]] for row in method if row["inside"] and row["seed"] in baseline]
    return median(ratios) if ratios and 2 * len(ratios) >= len(method) else None
