"""One compression. `compress_rows` shows it from top to bottom."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from kvcompress.compression.appending import NewEntries, allowance, may_append
from kvcompress.compression.budget import Budget
from kvcompress.compression.ranges import check_range
from kvcompress.compression.rehearsal.plan import plan_rehearsal
from kvcompress.compression.selecting import SelectionPlan
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import History
from kvcompress.storage.segment import Segment

Layers = Iterator[tuple[int, Segment]]  # each layer's index, and its new pages


class Plan(Protocol):
    """All that a method has to learn from the whole row. After that, layers can be replaced one by one."""

    seq: CachedSequence

    def shrink(self, layer: int) -> KVEntries: ...


def compress_sequences(seqs: list[CachedSequence], due: list[int]) -> tuple[Layers, History] | None:
    """The layers' new contents and the new history; or None if no row that is due is over its budget.

    A layer is shrunk only when it is asked for, so that the caller can free the one before.
    """
    budgets = [Budget(seqs[index]) for index in due]
    exceeded = [budget for budget in budgets if budget.is_exceeded()]
    if not exceeded:
        return None
    check_range(seqs[0])
    plans = {budget.seq.index: _plan(budget) for budget in exceeded}
    seqs = [plans[seq.index].seq if seq.index in plans else seq for seq in seqs]
    history = seqs[0].history

    def layers() -> Layers:
        for index, layer in seqs[0].layers.items():
            entries = [plans[seq.index].shrink(index) if seq.index in plans else seq.entries(index) for seq in seqs]
            settled = {seq.index: seq.settled.pop(index) for seq in seqs if isinstance(seq, NewEntries)}
            yield index, Segment.pack(entries, layer.dtype, history.seen, settled)

    return layers(), replace(
        history,
        predictors=tuple(seq.predictor for seq in seqs),
        compressed_at=tuple(seq.tokens if seq.index in plans else seq.compressed_at for seq in seqs),
        carryover=tuple(seq.carryover for seq in seqs),
    )


def _plan(budget: Budget) -> Plan:
    seq = budget.seq
    budget.check_floor()
    if may_append(seq):
        new = NewEntries.of(seq)
        allowed = allowance(budget, new)
        if allowed is not None:
            return plan_rehearsal(new, budget, allowed)
    if seq.method.needs:
        _check_none_empty(seq)
    only_rounds = seq.config.memory is None and not budget.must_evict
    if seq.method.rehearses and not only_rounds:
        return plan_rehearsal(seq, budget)
    if not budget.keeps_predictor:
        seq.predictor = None
    seq.carryover = None
    return SelectionPlan(seq, budget)


def _check_none_empty(seq: CachedSequence) -> None:
    """Queries would get 0 / 0 from an empty head."""
    for index, counts in seq.counts.items():
        if 0 in counts and seq.layers[index].window is None:
            raise ValueError(
                f"A crop has left a head of layer {index} with no pairs. Feed a token before compress(), "
                "or keep sinks above 0."
            )
