"""Step 4's refit: adjusting the kept entries so that a head answers the collected queries as it did before."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.linalg import ridge_regression
from kvcompress.storage.tensors import join_heads, saturated

_MIN_LOG_MASS = -1e4  # for a query that sees no entry, which then has no weight


@dataclass(frozen=True)
class Reference:
    """The collected queries, and what the heads give them before compression. The refit aims to reproduce it."""

    queries: Tensor  # [H, m, Dk]
    oldest: Tensor | None  # [m]: the first token position that each query sees; None if it sees all
    log_mass: Tensor  # [H, m]: the log of the softmax's denominator
    outputs: Tensor  # [H, m, Dv]
    query_weights: Tensor  # [H, m]
    attention: Tensor  # [H, n]: what each entry gets from all the queries, by their weights

    @classmethod
    def of(cls, stats: AttentionStats, stride: int = 1) -> Self:
        """Use every `stride`-th token. A query that attends mostly elsewhere, such as to newer tokens, weighs less."""
        log_mass = stats.log_mass.clamp(min=_MIN_LOG_MASS)
        query_weights = stats.share.clamp(min=1e-9).square()
        columns = [
            column[:, :, ::stride].flatten(1, 2) for column in (stats.queries, log_mass, stats.outputs, query_weights)
        ]
        oldest = None if stats.oldest is None else stats.oldest[::stride].repeat(stats.queries.shape[1])
        return cls(columns[0], oldest, columns[1], columns[2], columns[3], stats.received / stride)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Join the references of the same heads for different queries."""
        if len(parts) == 1:
            return parts[0]
        windows = [part.oldest for part in parts if part.oldest is not None]
        return cls(
            torch.cat([part.queries for part in parts], 1),
            torch.cat(windows) if windows else None,
            torch.cat([part.log_mass for part in parts], 1),
            torch.cat([part.outputs for part in parts], 1),
            torch.cat([part.query_weights for part in parts], 1),
            torch.stack([part.attention for part in parts]).sum(0),
        )

    @classmethod
    def join_heads(cls, parts: Sequence[Self]) -> Self:
        """Join the references of different heads, whose queries are at the same positions."""
        return cls(
            join_heads([part.queries for part in parts]),
            parts[0].oldest,
            join_heads([part.log_mass for part in parts]),
            join_heads([part.outputs for part in parts]),
            join_heads([part.query_weights for part in parts]),
            join_heads([part.attention for part in parts]),
        )

    def shares(self, entries: KVEntries, softmax: Softmax) -> Tensor:
        """Return each entry's softmax mass `[H, m, n]`, as a share of the uncompressed head's."""
        logits = softmax.logits(self.queries, entries, self.oldest)
        return logits.sub_(self.log_mass[..., None]).clamp_(-30, 10).exp_()


def refit(
    entries: KVEntries, attention: Tensor, frozen: Tensor, fixed_values: Tensor, reference: Reference, softmax: Softmax
) -> KVEntries:
    """Refit log-weights to the reference's total mass, and then values to its outputs. Keys never change.

    Only the entries with the most `attention [H, n]` are refitted, so that the work is bounded. `frozen` entries stay
    as they are, and so do the values of `fixed_values`.
    """
    frozen = frozen | ~entries.present
    slots = attention.masked_fill(frozen, -1).topk(min(tuning.REFITTED_LOG_WEIGHTS, len(entries))).indices
    fitted = ~frozen.gather(1, slots)
    chosen = replace(entries, codes=None).take(slots)
    shares = reference.shares(chosen, softmax).mul_(fitted[:, None])

    # All other entries act as one, whose share and output are constants of the fit.
    others = replace(
        entries, log_weights=entries.log_weights.scatter(1, slots, chosen.log_weights.masked_fill(fitted, -torch.inf))
    )
    rest = AttentionStats.of(reference.queries[:, None], others, Softmax(softmax.cap), oldest=reference.oldest)
    rest_share = (rest.log_mass[:, 0] - reference.log_mass).clamp(-30, 10).exp()[..., None]

    factors = _fit_mass_factors(shares, rest_share, reference.query_weights[:, None])
    shares *= factors.mT
    total = shares.sum(2, keepdim=True) + rest_share
    outputs = (shares @ chosen.values.float() + rest_share * rest.outputs[:, 0]) / total

    # `slots` is sorted, so the most attended come first.
    refitted = slots[:, : tuning.REFITTED_VALUES]
    root = reference.query_weights.sqrt()[..., None]
    design = shares[..., : tuning.REFITTED_VALUES] * (root / total) * ~fixed_values.gather(1, refitted)[:, None]
    change = ridge_regression(design, (reference.outputs - outputs) * root, tuning.VALUE_RIDGE)
    index = refitted[..., None].expand_as(change)
    new_values = chosen.values[:, : tuning.REFITTED_VALUES] + change
    values = entries.values.scatter(1, index, saturated(new_values, entries.values.dtype))
    log_weights = entries.log_weights.scatter(1, slots, chosen.log_weights + factors[..., 0].log())
    return replace(entries, values=values, log_weights=log_weights)


def _fit_mass_factors(shares: Tensor, rest_share: Tensor, query_weights: Tensor) -> Tensor:
    """Fit factors `[H, k, 1]` that bring each query's total share near 1, by non-negative least squares damped to 1."""
    weighted = shares.mT * query_weights
    wanted = weighted.sum(2, keepdim=True) + tuning.LOG_WEIGHT_DAMPING
    overlap = weighted @ shares
    from_rest = weighted @ rest_share + tuning.LOG_WEIGHT_DAMPING
    factors = torch.ones_like(wanted)
    for _ in range(tuning.LOG_WEIGHT_ITERATIONS):  # multiplicative updates
        factors = factors * wanted / torch.baddbmm(from_rest, overlap, factors)
    return factors
