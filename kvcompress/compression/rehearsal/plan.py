"""The rehearsal method on one sequence's KV cache. `plan_rehearsal` runs its four steps."""

from collections.abc import Callable, Generator, Hashable
from dataclasses import replace

from torch import Tensor

from kvcompress.compression.budget import Budget
from kvcompress.compression.rehearsal.allocation import BitAllocation, allocate
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval
from kvcompress.compression.rehearsal.scoring import Scored, score
from kvcompress.compression.rehearsal.shrinking import RefitTarget, exponential_noise, shrink
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import stack_layers
from kvcompress.coresets import Rehearsal
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import UNKNOWN
from kvcompress.storage.segment import Segment


def plan_rehearsal(
    seq: CachedSequence, budget: Budget, append_bytes: int | None = None
) -> Generator[None, None, Callable[[int], dict[int, Segment]]]:
    """Plan a refit of a whole sequence, or an append of its `NewEntries` in at most `append_bytes`.

    It yields after each pass of the replay and after each stack's scoring. It returns a function that runs step 4 on a
    layer's stack.
    """
    method = _supported_options(seq)
    rng = seq.rng()

    # 1. Collect queries, by replay and by shifting RoPE.
    retrieval = Retrieval(seq, method)
    yield from retrieval.replay_passes(rng, budget.is_tight)
    future = FutureQueries(seq, rng)

    # 2. Score each entry by attention times effect.
    stacks = stack_layers(seq, kind=lambda layer: _attention_kind(layer, retrieval, future))
    scored = []
    for stack in stacks:
        scored.append(score(stack, retrieval, future))
        yield
    seq.predictor = retrieval.predictor() if budget.keeps_predictor else None
    seq.carryover = {layer: kept for each in scored for layer, kept in each.carryover.items()} or None

    # 3. Give it 0, 2, 3, 4 or 8 bits at one price.
    allocations = allocate(scored, budget, append_bytes, method.subset)

    # 4. Merge what is evicted, and refit. Each stack waits until it is asked for, so that the last can be freed first.
    noise = exponential_noise(rng, max(map(max, seq.counts.values())), seq.history.ids.device)
    waiting = {each.stack.layers[0]: (each, allocation) for each, allocation in zip(scored, allocations, strict=True)}

    def shrink_stack(layer: int) -> dict[int, Segment]:
        each, allocation = waiting.pop(layer)
        return each.stack.segments_with(_merge_and_refit(each, allocation, noise, method.subset))

    return shrink_stack


def _supported_options(seq: CachedSequence) -> Rehearsal:
    """Return the method's options, as far as the config and the model allow them."""
    assert isinstance(seq.method, Rehearsal)
    method = seq.method if seq.config.weighted else replace(seq.method, subset=True)
    if not method.subset and any(layer.needs_positions for layer in seq.layers.values()):
        seq.host.warn("cannot merge entries whose positions its attention needs, so a plain subset is kept")
        method = replace(method, subset=True)
    if (seq.ids == UNKNOWN).all():  # only the shifted queries are left to score by, and recall suffers
        seq.host.warn("the text came as embeddings, so none of it is rehearsed")
    return method


def _attention_kind(layer: int, retrieval: Retrieval, future: FutureQueries) -> Hashable:
    """Return a value that is equal for layers that are attended to alike."""
    softmax = future.seq.softmax[layer]
    query_heads = future.recorded.by_layer[layer].shape[1]
    return query_heads, softmax.cap, softmax.sinks is None, future.rope.kind(layer), retrieval.passes(layer)


def _merge_and_refit(scored: Scored, allocation: BitAllocation, noise: Tensor, subset: bool) -> KVEntries:
    stack = scored.stack
    seq = stack.seq
    entries = stack.entries()
    if not any(allocation.sizes):
        return entries[:0]
    target = RefitTarget(
        scored.reference,
        stack.softmax(),
        frozen=seq.is_recent(entries),
        noise=noise[: len(entries)].to(entries.keys.device),
        keep_seed_positions=stack.first_layer.window is not None,  # a centroid then expires with its seed
        subset=subset,
        refits=not seq.appends,
    )
    coreset = shrink(entries, scored.ranking, allocation, target, scored.quantiser)
    if seq.appends and stack.bases is not None:  # the segment holds the sinks already
        return coreset.without(seq.is_sink(coreset) & (coreset.positions < seq.compressed_at))
    return coreset
