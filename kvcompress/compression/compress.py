"""One compression of a KV cache. `compress_sequences` shows it from top to bottom."""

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

Layers = Iterator[tuple[int, Segment]]  # each layer's index, and its new segment


class Plan(Protocol):
    """What a method has learned from the whole sequence. With it, the layers can be replaced one by one."""

    seq: CachedSequence

    def shrink(self, layer: int) -> KVEntries: ...


def compress_sequences(seqs: list[CachedSequence], due: list[int]) -> tuple[Layers, History] | None:
    """Return the layers' new segments and the new history, or None if no sequence that is `due` is over its budget.

    A layer is shrunk only when it is asked for. During the first prompt, the caller frees each layer as soon as its
    segment is ready. Later it holds the old segments beside the new until all are ready, so that it can undo a failure.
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
            earlier = {seq.index: seq.already_quantised.pop(index) for seq in seqs if isinstance(seq, NewEntries)}
            yield index, Segment.pack(entries, layer.dtype, history.seen, earlier)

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
        append_bytes = allowance(budget, new)
        if append_bytes is not None:
            return plan_rehearsal(new, budget, append_bytes)
    if seq.method.needs:
        _check_none_empty(seq)
    only_quantises = seq.config.memory is None and not budget.must_evict
    if seq.method.rehearses and not only_quantises:
        return plan_rehearsal(seq, budget)
    if not budget.keeps_predictor:
        seq.predictor = None
    seq.carryover = None
    return SelectionPlan(seq, budget)


def _check_none_empty(seq: CachedSequence) -> None:
    """Refuse an empty head, because attention to it would be 0 / 0."""
    for index, counts in seq.counts.items():
        if 0 in counts and seq.layers[index].window is None:
            raise ValueError(
                f"A crop has left a head of layer {index} with no entries. Feed a token before compress(), "
                "or keep sinks above 0."
            )
