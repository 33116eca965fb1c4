"""One compression of a KV cache. `plan_compression` shows it from top to bottom."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.compression.appending import NewEntries, allowance, may_append
from kvcompress.compression.budget import Budget
from kvcompress.compression.offload.whole_text import WholeText
from kvcompress.compression.rehearsal.plan import plan_rehearsal
from kvcompress.compression.selecting import SelectionPlan
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.history import History
from kvcompress.storage.quantiser import LARGEST_GAIN, LARGEST_HALF, LARGEST_QUANTISED
from kvcompress.storage.segment import Segment

_LARGEST = 1e15  # of a key or a value, so that float32 holds sums of their squares

Layers = Iterator[tuple[int, Segment]]  # each layer's index, and its new segment
Stacks = Iterator[dict[int, Segment]]  # the same, for as many layers at a time as are shrunk together
Plan = Callable[[int], dict[int, Segment]]  # shrinks the stack that starts with a layer. Ask once for each, in order


def compress_sequences(seqs: list[CachedSequence], due: list[int]) -> tuple[Layers, History] | None:
    """Return the layers' new segments and the new history, or None if no sequence that is `due` is over its budget.

    A layer is shrunk only when it is asked for. During the first prompt, the caller frees each layer as soon as its
    segment is ready. Later it holds the old segments beside the new until all are ready, so that it can undo a failure.
    """
    steps = plan_compression(seqs, due)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        if end.value is None:
            return None
        stacks, history = end.value
    return (layer for stack in stacks for layer in stack.items()), history


def plan_compression(
    seqs: list[CachedSequence], due: list[int]
) -> Generator[None, None, tuple[Stacks, History] | None]:
    """Do what `compress_sequences` does in bounded steps, so that an engine can serve other requests between them.

    It yields after each pass of a replay, and after each stack's scoring. The `Stacks` that it returns then shrink one
    stack for each item. All ranks take the same steps. A layer must stay as it is until its new segment has come.

    Example:
        stacks, history = yield from plan_compression([seq], [0])
        for segments in stacks:
            store(segments)
            yield
    """
    budgets = [Budget(seqs[index]) for index in due]
    exceeded = [budget for budget in budgets if budget.is_exceeded()]
    if not exceeded:
        return None
    check_range(seqs[0])
    seqs = list(seqs)
    plans = {}
    for budget in exceeded:
        seq, plan = yield from _plan(budget)
        seqs[seq.index] = seq
        plans[seq.index] = plan
    return _shrink(seqs, plans), replace(
        seqs[0].history,
        predictors=tuple(seq.predictor for seq in seqs),
        compressed_at=tuple(seq.tokens if seq.index in plans else seq.compressed_at for seq in seqs),
        carryover=tuple(seq.carryover for seq in seqs),
    )


def _plan(budget: Budget) -> Generator[None, None, tuple[CachedSequence, Plan]]:
    """Choose between an append, a refit and a selection. Return the sequence as the plan sees it, and the plan."""
    seq = budget.seq
    budget.check_floor()
    if may_append(seq):
        new = NewEntries.of(seq)
        append_bytes = allowance(budget, new)
        if append_bytes is not None:
            return new, (yield from plan_rehearsal(new, budget, append_bytes))
    if seq.copy is not None and seq.compressed_at:
        seq = WholeText.of(seq)
        budget = Budget(seq)
    if seq.method.needs:
        _check_none_empty(seq)
    only_quantises = seq.config.memory is None and not budget.must_evict
    if seq.method.rehearses and not only_quantises:
        return seq, (yield from plan_rehearsal(seq, budget))
    if not budget.keeps_predictor:
        seq.predictor = None
    seq.carryover = None
    selection = SelectionPlan(seq, budget)
    return seq, lambda layer: {layer: seq.segment_with(selection.shrink(layer), layer)}


def _shrink(seqs: list[CachedSequence], plans: dict[int, Plan]) -> Stacks:
    """Run the plans, and hand the layers over in order. A sequence with no plan keeps all its entries."""
    shrunk: dict[int, dict[int, Segment]] = {seq: {} for seq in plans}
    finished: dict[int, Segment] = {}
    for index in seqs[0].layers:
        behind = [seq for seq in plans if index not in shrunk[seq]]
        if behind and finished:
            yield finished
            finished = {}
        for seq in behind:
            shrunk[seq] |= plans[seq](index)
        segments = [
            shrunk[seq.index].pop(index) if seq.index in plans else seq.segment_with(seq.entries(index), index)
            for seq in seqs
        ]
        finished[index] = Segment.join_sequences(segments)
    yield finished


def _check_none_empty(seq: CachedSequence) -> None:
    """Refuse an empty head, because attention to it would be 0 / 0."""
    for index, counts in seq.counts.items():
        if 0 in counts and seq.layers[index].window is None:
            raise ValueError(
                f"A crop has left a head of layer {index} with no entries. Feed a token before compress(), "
                "or keep sinks above 0."
            )


def check_range(seq: CachedSequence) -> None:
    """Check that a segment can hold the new keys and values of the whole batch, with one wait for the device."""
    mask = seq.history.attention_mask
    extremes = {}
    for index, layer in seq.layers.items():
        counted = None if mask is None else mask[:, layer.num_compressed :]
        for name, buffer in (("keys", layer.keys), ("values", layer.values)):
            if layer.num_buffered and buffer.numel():
                extremes[index, name] = _extremes(buffer[:, :, : layer.num_buffered], counted)
    if not extremes:
        return
    if seq.config.quantises and not seq.compressed_at:  # the gains are the model's, so once is enough
        extremes |= {key: (gain, gain) for key, gain in _gains(seq).items()}

    found = torch.stack([end.to(seq.history.ids.device) for ends in extremes.values() for end in ends])
    for (index, name), (lowest, highest) in zip(extremes, found.view(-1, 2).tolist(), strict=True):
        size = max(highest, -lowest)
        if name not in ("keys", "values"):
            if size > LARGEST_GAIN:
                raise ValueError(
                    f"Layer {index} has {name} as large as {size:.3g}, which would magnify the errors of quantisation "
                    "too much. Check the model's weights, or use keep without bits, which quantises nothing."
                )
            continue
        if not math.isfinite(size):
            raise ValueError(
                f"Layer {index} has non-finite {name} (NaN or infinity). Check the model's weights and inputs; "
                "if float16 overflows, load it in bfloat16 or float32."
            )
        if size > _LARGEST:
            raise ValueError(
                f"Layer {index} has {name} as large as {size:.3g}, and none beyond {_LARGEST:.0e} can be compressed. "
                "Check the model's weights and inputs."
            )
        if seq.config.quantises and size > LARGEST_QUANTISED:
            raise ValueError(
                f"Layer {index} has {name} as large as {size:.3g}, and none beyond {LARGEST_QUANTISED:.0e} can be "
                "quantised. Check the model's weights, or use keep without bits, which quantises nothing."
            )
        if seq.config.quantises and size > LARGEST_HALF:
            seq.host.warn(f"some {name} lie beyond float16's range, so their channels are quantised more coarsely")


def _gains(seq: CachedSequence) -> dict[tuple[int, str], Tensor]:
    """Measure how far the model magnifies keys and values. Tiny ones underflow, which matters only if it does so."""
    gains = {}
    for index in seq.layers:
        if index in seq.log.queries:  # the least over the tokens, because padding's queries may be anything
            gains[index, "queries"] = seq.log.queries[index].abs().amax((1, 2, 4)).amin()
        if seq.profile is None and (metric := seq.host.value_metric(index)) is not None:
            gains[index, "output weights"] = metric.amax().sqrt()
    return gains


def _extremes(vectors: Tensor, counted: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest of `vectors [B, H, T, D]` in the `counted [B, T]` tokens, or NaN if any is."""
    if counted is not None:
        vectors = vectors.where(counted.to(vectors.device)[:, None, :, None], 0)
    return vectors.aminmax()
