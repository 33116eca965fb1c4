"""The rehearsal method on one row. `plan_rehearsal` shows its steps in order."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from kvcompress.compression.budget import Budget
from kvcompress.compression.rehearsal.allocation import allocate
from kvcompress.compression.rehearsal.queries.carrying import carryover_by_layer
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval
from kvcompress.compression.rehearsal.scoring import Scored, score
from kvcompress.compression.rehearsal.shrinking import Allocation, Goal, exponential_noise, shrink
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import StackByStack, stack_layers
from kvcompress.coresets import Rehearsal
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import UNKNOWN, Carryover


def plan_rehearsal(seq: CachedSequence, budget: Budget, allowed: int | None = None) -> StackByStack:
    """For all of a row; or for its `NewPairs`, which are `allowed` so many bytes."""
    method = _adapted(seq)
    rng = seq.rng()

    # 1. Feed some of the text again, to see which pairs each head retrieves.
    retrieval = Retrieval(seq, method, rng, budget.is_tight)
    # 2. Move recorded queries to the coming positions, to see what continuing the text will read.
    future = FutureQueries(seq, rng)
    # 3. Score every pair by both.
    stacks = stack_layers(seq, kind=lambda layer: (future.rotations.kind(layer), retrieval.passes(layer)))
    scored = [score(stack, retrieval, future) for stack in stacks]
    seq.predictor = retrieval.predictor() if budget.keeps_predictor else None
    seq.carryover = _carryover(scored) if seq.to_come else None
    # 4. Share one budget between all heads.
    allocations = allocate(scored, budget, allowed, method.subset)
    # 5. Evict, merge, refit and round, when each stack's turn comes.
    noise = exponential_noise(rng, max(map(max, seq.counts.values())), seq.history.ids.device)
    jobs = [partial(_shrink, *each, noise, method.subset) for each in zip(scored, allocations, strict=True)]
    return StackByStack(stacks, jobs)


def _adapted(seq: CachedSequence) -> Rehearsal:
    """The method's options, as far as the model allows them."""
    assert isinstance(seq.method, Rehearsal)
    method = seq.method if seq.config.weighted else replace(seq.method, subset=True)
    if not method.subset and any(layer.needs_positions for layer in seq.layers.values()):
        seq.host.warn("cannot merge pairs whose positions its attention needs, so a plain subset is kept")
        method = replace(method, subset=True)
    if (seq.ids == UNKNOWN).all():
        seq.host.warn("the text came as embeddings, so none of it is rehearsed")
    return method


def _carryover(scored: list[Scored]) -> dict[int, Carryover]:
    found: dict[int, Carryover] = {}
    for each in scored:
        assert each.quantiser is not None
        found |= carryover_by_layer(each.stack, each.quantiser, each.peak_table)
    return found


def _shrink(scored: Scored, allocation: Allocation, noise: Tensor, subset: bool) -> KVEntries:
    stack = scored.stack
    entries = stack.entries()
    if not any(allocation.sizes):
        return entries[:0]
    goal = Goal(
        scored.reference,
        stack.softmax(),
        frozen=stack.seq.is_recent(entries),
        noise=noise[: len(entries)].to(entries.keys.device),
        keep_seed_positions=stack.store.window is not None,  # then a centroid expires with the pair that it grew from
        subset=subset,
        refits=not stack.seq.appends,
        fixed=scored.fixed,
    )
    coreset = shrink(entries, scored.ranking, allocation, goal, scored.quantiser)
    if stack.seq.appends and stack.bases is not None:  # the pages hold the sinks already
        return coreset.without(stack.seq.is_sink(coreset) & (coreset.positions < stack.seq.compressed_at))
    return coreset
