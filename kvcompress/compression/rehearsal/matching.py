"""Refitting a coreset so that it answers reference queries as the whole head did."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.linalg import ridge_regression
from kvcompress.storage.tensors import join_heads

_ATTENTION_DAMPING = 0.03  # a pair that draws less than this from all the queries together is hardly corrected
_MOST_SHARE = 0.999
_REWEIGHTED = 256
_MASS_ROUNDS = 4
_MASS_DAMPING = 0.3
_REFITTED = 128
_VALUE_RIDGE = 0.1
_LEAST_LOG_MASS = -1e4  # of a query that sees no pair, which then has no importance


@dataclass(frozen=True)
class Reference:
    """What the whole heads give for some queries."""

    queries: Tensor  # [H, m, Dk]
    oldest: Tensor | None  # [m]: the first token position that each query sees; None if it sees all
    log_mass: Tensor  # [H, m]: the log of the softmax's denominator
    outputs: Tensor  # [H, m, Dv]
    importance: Tensor  # [H, m]
    attention: Tensor  # [H, n]: what each pair gets from all the queries, by their importance

    @classmethod
    def of(cls, stats: AttentionStats, stride: int = 1) -> Self:
        """From every `stride`-th token. A query that looks mostly elsewhere, such as at newer tokens, matters less."""
        log_mass = stats.log_mass.clamp(min=_LEAST_LOG_MASS)
        importance = stats.share.clamp(min=1e-9).square()
        columns = [
            column[:, :, ::stride].flatten(1, 2) for column in (stats.queries, log_mass, stats.outputs, importance)
        ]
        oldest = None if stats.oldest is None else stats.oldest[::stride].repeat(stats.queries.shape[1])
        return cls(columns[0], oldest, columns[1], columns[2], columns[3], stats.received / stride)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """For the same heads, and other queries."""
        if len(parts) == 1:
            return parts[0]
        windows = [part.oldest for part in parts if part.oldest is not None]
        return cls(
            torch.cat([part.queries for part in parts], 1),
            torch.cat(windows) if windows else None,
            torch.cat([part.log_mass for part in parts], 1),
            torch.cat([part.outputs for part in parts], 1),
            torch.cat([part.importance for part in parts], 1),
            torch.stack([part.attention for part in parts]).sum(0),
        )

    @classmethod
    def join_heads(cls, parts: Sequence[Self]) -> Self:
        """For other heads, and queries at the same positions."""
        return cls(
            join_heads([part.queries for part in parts]),
            parts[0].oldest,
            join_heads([part.log_mass for part in parts]),
            join_heads([part.outputs for part in parts]),
            join_heads([part.importance for part in parts]),
            join_heads([part.attention for part in parts]),
        )

    def shares(self, entries: KVEntries, softmax: Softmax) -> Tensor:
        """`[H, m, n]`: each pair's mass over the whole head's."""
        logits = softmax.logits(self.queries, entries, self.oldest)
        return logits.sub_(self.log_mass[..., None]).clamp_(-30, 10).exp_()


def match(
    entries: KVEntries, attention: Tensor, frozen: Tensor, fixed_values: Tensor, reference: Reference, softmax: Softmax
) -> KVEntries:
    """Refit log-weights to the reference's total mass, then values to its outputs.

    Only the pairs with the most `attention [H, n]` are refitted, so that the work is bounded. `frozen` pairs stay as
    they are, and so do the values of `fixed_values`.
    """
    frozen = frozen | ~entries.present
    slots = attention.masked_fill(frozen, -1).topk(min(_REWEIGHTED, len(entries))).indices
    fitted = ~frozen.gather(1, slots)
    chosen = replace(entries, codes=None).take(slots)
    shares = reference.shares(chosen, softmax).mul_(fitted[:, None])

    # All other pairs act as one, whose share and output are constants of the fit.
    others = replace(
        entries, log_weights=entries.log_weights.scatter(1, slots, chosen.log_weights.masked_fill(fitted, -torch.inf))
    )
    rest = AttentionStats.of(reference.queries[:, None], others, Softmax(softmax.cap), oldest=reference.oldest)
    rest_share = (rest.log_mass[:, 0] - reference.log_mass).clamp(-30, 10).exp()[..., None]

    gains = _fit_gains(shares, rest_share, reference.importance[:, None])
    shares *= gains.mT
    total = shares.sum(2, keepdim=True) + rest_share
    outputs = (shares @ chosen.values.float() + rest_share * rest.outputs[:, 0]) / total

    # `slots` is sorted, so the most attended come first.
    refitted = slots[:, :_REFITTED]
    root = reference.importance.sqrt()[..., None]
    design = shares[..., :_REFITTED] * (root / total) * ~fixed_values.gather(1, refitted)[:, None]
    change = ridge_regression(design, (reference.outputs - outputs) * root, _VALUE_RIDGE)
    seqs = refitted[..., None].expand_as(change)
    largest = torch.finfo(entries.values.dtype).max
    new_values = (chosen.values[:, :_REFITTED] + change).clamp(-largest, largest)
    values = entries.values.scatter(1, seqs, new_values.to(entries.values.dtype))
    log_weights = entries.log_weights.scatter(1, slots, chosen.log_weights + gains[..., 0].log())
    return replace(entries, values=values, log_weights=log_weights)


def restore_attention(
    exact: KVEntries, quantised: KVEntries, changed: Tensor, reference: Reference, softmax: Softmax
) -> KVEntries:
    """`rounded`, with log-weights that give its `changed [H, n]` pairs the attention that their `exact` keys drew.

    Few queries retrieve any one pair, so for those this cancels most of its key's error.
    """
    share = reference.importance.sqrt().clamp(max=_MOST_SHARE)
    rivals = reference.log_mass - share.log() + (1 - share).log()

    def received(entries: KVEntries) -> Tensor:
        queries = reference.queries[:, None]
        if entries.keys.is_cpu:  # no output is needed, and there it would be half of the work
            entries = replace(entries, values=entries.values[..., :0])
        stats = AttentionStats.of(queries, entries, Softmax(softmax.cap), rivals[:, None], reference.oldest)
        return stats.received + _ATTENTION_DAMPING

    change = (received(exact) / received(quantised)).log()
    return replace(quantised, log_weights=quantised.log_weights + change.where(changed, 0.0))


def cancel_mean_error(
    entries: KVEntries, slots: Tensor, movable: Tensor, reference: Reference, softmax: Softmax
) -> Tensor:
    """New values `[H, 1, Dv]` for one pair a head, at `slots [H, 1]`, that cancel what the others get wrong on average.

    A sink suits this, since every query attends to it. Where it is not `movable [H, 1]`, its value stays.
    """
    chosen = entries.take(slots)
    stats = AttentionStats.of(reference.queries[:, None], entries, Softmax(softmax.cap), oldest=reference.oldest)
    own_mass = replace(reference, log_mass=stats.log_mass[:, 0].clamp(min=_LEAST_LOG_MASS))
    shares = own_mass.shares(chosen, softmax) * movable[:, None]
    weighted = shares.mT * reference.importance[:, None]
    return chosen.values + weighted @ (reference.outputs - stats.outputs[:, 0]) / (weighted @ shares + _VALUE_RIDGE)


def _fit_gains(shares: Tensor, rest_share: Tensor, importance: Tensor) -> Tensor:
    """Factors `[H, k, 1]` that bring each query's total share near 1: non-negative least squares, pulled toward 1."""
    weighted = shares.mT * importance
    wanted = weighted.sum(2, keepdim=True) + _MASS_DAMPING
    overlap = weighted @ shares
    from_rest = weighted @ rest_share + _MASS_DAMPING
    gains = torch.ones_like(wanted)
    for _ in range(_MASS_ROUNDS):  # multiplicative updates
        gains = gains * wanted / torch.baddbmm(from_rest, overlap, gains)
    return gains
