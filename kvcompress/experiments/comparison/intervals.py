"""95% confidence intervals for questions that come in clusters: those of one context share a text and a compression.

Contexts are the independent draws, and each kind of context is a stratum, as in a survey. So an interval needs two
contexts of each kind. It is never narrower than it would be for independent questions.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec
from statistics import variance
from typing import NamedTuple

_HAS_SCIPY = find_spec("scipy") is not None  # It is in the extra `plots`. Without it, there are no intervals.
if _HAS_SCIPY:
    from scipy import stats

_UPPER = 0.975


class Outcome(NamedTuple):
    """One question's result."""

    kind: str
    context: str
    score: float  # 0 or 1, or a value between them.
    full_score: float  # The same with the full cache.


class Estimate(NamedTuple):
    """A value and the two ends of its interval, which are NaN if it has none."""

    value: float
    low: float = math.nan
    high: float = math.nan

    def format(self, spec: str, scale: float = 1) -> str | None:
        """For example, "84.0 (75.1-90.6)" for the spec ".1f" and the scale 100."""
        if math.isnan(self.value):
            return None
        value, low, high = (format(scale * number, spec) for number in self)
        return value if math.isnan(self.low) else f"{value} ({low}-{high})"

    def percent(self, decimals: int = 0) -> str | None:
        return self.format(f".{decimals}f", scale=100)


def accuracy(outcomes: Sequence[Outcome]) -> Estimate:
    """The mean score, with the Korn-Graubard interval: Clopper-Pearson for the effective number of questions."""
    if not outcomes:
        return Estimate(math.nan)
    count = len(outcomes)
    share = sum(each.score for each in outcomes) / count
    spread, freedom = _variance_of_sum(outcomes, [each.score - share for each in outcomes])
    if not freedom:
        return Estimate(share)
    independent = count * share * (1 - share)
    effective = count * (independent / spread if spread > independent else 1)
    effective *= (stats.t.ppf(_UPPER, count - 1) / stats.t.ppf(_UPPER, freedom)) ** 2
    right = share * effective
    low = stats.beta.ppf(1 - _UPPER, right, effective - right + 1) if share > 0 else 0
    high = stats.beta.ppf(_UPPER, right + 1, effective - right) if share < 1 else 1
    return Estimate(share, float(low), float(high))


def share_of_full(outcomes: Sequence[Outcome]) -> Estimate:
    """The total score over the full cache's on the same questions, with a paired t interval."""
    # One imagined disagreement keeps a perfect score from looking certain.
    ratio, margin = _ratio(outcomes, added_variance=1)
    return Estimate(ratio) if math.isnan(margin) else Estimate(ratio, max(0.0, ratio - margin), ratio + margin)


def rate(outcomes: Sequence[Outcome]) -> Estimate:
    """An amount per token, where `score` is a question's amount and `full_score` its number of tokens.

    A few questions have most of an error, so the t interval is taken on the rate's logarithm.
    """
    ratio, margin = _ratio(outcomes, added_variance=0)
    factor = math.exp(margin / ratio) if ratio else math.nan
    return Estimate(ratio, ratio / factor, ratio * factor)


def _ratio(outcomes: Sequence[Outcome], added_variance: float) -> tuple[float, float]:
    """The sum of `score` over that of `full_score`, and half the width of its t interval, by linearisation."""
    full = sum(each.full_score for each in outcomes)
    if not full:
        return math.nan, math.nan
    ratio = sum(each.score for each in outcomes) / full
    residuals = [each.score - ratio * each.full_score for each in outcomes]
    spread, freedom = _variance_of_sum(outcomes, residuals)
    if not freedom:
        return ratio, math.nan
    independent = sum(residual**2 for residual in residuals) + added_variance
    return ratio, float(stats.t.ppf(_UPPER, freedom)) * math.sqrt(max(spread, independent)) / full


def _variance_of_sum(outcomes: Sequence[Outcome], residuals: list[float]) -> tuple[float, float]:
    """The variance of the residuals' sum, from how contexts differ, and Satterthwaite's degrees of freedom.

    With no degrees of freedom, no interval can be given.
    """
    totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for outcome, residual in zip(outcomes, residuals, strict=True):
        totals[outcome.kind][outcome.context] += residual
    strata = [list(by_context.values()) for by_context in totals.values()]
    if min(map(len, strata)) < 2 or not _HAS_SCIPY:
        return math.nan, 0
    spreads = [len(stratum) * variance(stratum) for stratum in strata]
    freedoms = [len(stratum) - 1 for stratum in strata]
    if not any(spreads):
        return 0.0, sum(freedoms)
    denominator = sum(spread**2 / freedom for spread, freedom in zip(spreads, freedoms, strict=True))
    return sum(spreads), sum(spreads) ** 2 / denominator
