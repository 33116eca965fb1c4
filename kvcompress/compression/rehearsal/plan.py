"""The rehearsal method on one row: rehearse, rank every pair, share the budget, then shrink each layer."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.budget import SINK_BITS, Budget
from kvcompress.compression.config import rounds
from kvcompress.compression.outlook import BASIS_SAMPLE, Outlook
from kvcompress.compression.rehearsal.retrieval import Retrieval
from kvcompress.compression.rehearsal.surprisal import retrieval_need
from kvcompress.compression.row import Row
from kvcompress.compression.stack import Stack, stack_layers
from kvcompress.coresets.rehearsal.matching import Reference
from kvcompress.coresets.rehearsal.method import Allocation, Goal, Ranking, Rehearsal, exponential_noise, value_impact
from kvcompress.coresets.rehearsal.sharing import Bids, clearing_price, share_slots
from kvcompress.coresets.rounding import Metrics, Rounder, held_bits
from kvcompress.hf.models import warn_once
from kvcompress.storage.history import UNKNOWN
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.quantiser import UNROUNDED

_TIGHT_REHEARSAL = 4  # times as many tokens: with few pairs to spare, predicted peaks are too rough a guide
# The bases for rounding are fitted to one pair in this many, and to at least so many.
_BASIS_SHARE = 5
_FEWEST_FOR_BASIS = 128


@dataclass(frozen=True)
class _Ranked:
    """What ranking a stack leaves for shrinking it. Its pairs are not among it: they would double the cache."""

    stack: Stack
    ranking: Ranking
    reference: Reference
    least: Tensor  # [H, n] uint8: the fewest bits that each pair may be given, or 0
    most: Tensor  # [H, n] uint8: the most; 0 for an empty slot, or in a head that is spared
    rounder: Rounder | None


class RehearsalPlan:
    def __init__(self, row: Row, budget: Budget) -> None:
        assert isinstance(row.method, Rehearsal)
        self.row = row
        self.budget = budget
        self.method = row.method if row.config.weighted else replace(row.method, subset=True)
        if not self.method.subset and any(layer.needs_positions for layer in row.layers.values()):
            warn_once(row.model, "cannot merge pairs whose positions its attention needs, so a plain subset is kept")
            self.method = replace(self.method, subset=True)
        if (row.ids == UNKNOWN).all():
            warn_once(row.model, "the text came as embeddings, so none of it is rehearsed")
        if budget.is_tight and self.method.tokens is not None:
            self.method = replace(self.method, tokens=_TIGHT_REHEARSAL * self.method.tokens)
        rng = row.rng()
        self.retrieval = Retrieval(row, self.method, rng)
        self.outlook = Outlook(row, rng)
        need = retrieval_need(row.history.surprisal_in(row.index))
        self.need = torch.cat([need, need.new_zeros(2)])  # by position; MERGED and EMPTY are never retrieved

        ranked = [self._rank(stack) for stack in stack_layers(row, self.outlook.rotary)]
        bits = self._share_slots(ranked) if row.config.memory is None else self._share_bytes(ranked)
        allocations = self._allocate(ranked, bits)

        row.predictor = self.retrieval.predictor() if budget.keeps_predictor else None
        self.noise = exponential_noise(rng, max(max(counts) for counts in row.counts.values()), need.device)
        self.waiting = {
            each.stack.layers[0]: (each, allocation) for each, allocation in zip(ranked, allocations, strict=True)
        }
        self.shrunk: dict[int, Pairs] = {}

    def shrink(self, layer: int) -> Pairs:
        """Layers must be asked for in order: the first of a stack shrinks them all."""
        if layer in self.waiting:
            ranked, allocation = self.waiting.pop(layer)
            coresets = self._shrink(ranked, allocation)
            self.shrunk |= {index: coresets.heads(heads) for index, heads in ranked.stack.heads_by_layer().items()}
        return self.shrunk.pop(layer)

    def _shrink(self, ranked: _Ranked, allocation: Allocation) -> Pairs:
        stack = ranked.stack
        pairs = stack.pairs()
        if not any(allocation.sizes):
            return pairs[:0]
        noise = self.noise[: len(pairs)].to(pairs.keys.device)
        expires = stack.store.window is not None  # then a centroid expires with the pair that it grew from
        goal = Goal(ranked.reference, stack.softmax(), self.row.is_recent(pairs), noise, keep_seed_positions=expires)
        return self.method.shrink(pairs, ranked.ranking, allocation, goal, ranked.rounder)

    # Ranking.

    def _rank(self, stack: Stack) -> _Ranked:
        row = self.row
        pairs = stack.pairs()
        queries, oldest = self.outlook.queries(stack)
        stats = AttentionStats.of(queries, pairs, stack.softmax(), oldest=oldest)
        reference = Reference.join([*self.retrieval.reference(stack), Reference.of(stats)])
        value_metric = self.outlook.value_metric(stack)
        scale = None if value_metric is None else self.retrieval.scale(stack)
        impact = _on_common_scale(value_impact(pairs, stats, value_metric), pairs.present, scale)
        peaks = self.retrieval.peaks(stack, pairs, self.outlook.rotary) * self.need.to(impact.device)[pairs.positions]
        spared = stack.spared()
        ranking = self.method.rank(pairs, stats, peaks, impact, row.protected(pairs) | spared)

        rounder = None
        if rounds(row.config):
            metrics = Metrics.of(reference.queries, value_metric, reweight=not self.method.subset)
            rounder = self.outlook.rounder(stack, _likely_kept(pairs, ranking), metrics)
        least, most = self._bounds(pairs)
        return _Ranked(stack, ranking, reference, least, most.masked_fill(spared | ~pairs.present, 0), rounder)

    def _bounds(self, pairs: Pairs) -> tuple[Tensor, Tensor]:
        """The fewest and the most bits `[H, n]` for each pair, should it be kept."""
        bits = self.row.config.bits
        if bits is None:
            # The first token draws most of the attention. No pair can regain precision.
            is_first = self.row.is_sink(pairs) & (pairs.positions == 0)
            return is_first.byte() * SINK_BITS, held_bits(pairs)
        least = self.row.is_sink(pairs).byte() * SINK_BITS
        return least, least.clamp(min=bits)

    # Sharing the budget. Both ways give each stack's bits `[H, n]`.

    def _share_slots(self, ranked: list[_Ranked]) -> list[Tensor]:
        worths = [each.ranking.worth.masked_fill(each.most == 0, -torch.inf) for each in ranked]
        everyone, rank = self.row.from_all_ranks(worths if self.row.rank_count == 1 else [w.cpu() for w in worths])
        kept = share_slots([worth for theirs in everyone for worth in theirs], self.budget.slots)
        ours = kept[sum(map(len, everyone[:rank])) :]
        return [each.most * mask.to(each.most.device) for each, mask in zip(ranked, ours, strict=False)]

    def _share_bytes(self, ranked: list[_Ranked]) -> list[Tensor]:
        all_bids = []
        for each in ranked:
            costs = {bits: self.budget.cost(each.stack.layers[0], bits) for bits in self.budget.widths}
            all_bids.append(Bids.of(each.ranking, costs, each.least, each.most))
        demand = torch.stack([bids.demand().to(self.need.device) for bids in all_bids]).sum(0)
        everyone, _ = self.row.from_all_ranks(demand.cpu())
        price = clearing_price(torch.stack(everyone).sum(0), self.budget.bytes_for_pairs)
        return [bids.bits_at(price) for bids in all_bids]

    def _allocate(self, ranked: list[_Ranked], shared_bits: list[Tensor]) -> list[Allocation]:
        """Adds the heads that are spared, and counts each head's pairs with one wait for the device."""
        all_bits = []
        counts = []
        for each, bits in zip(ranked, shared_bits, strict=True):
            all_bits.append(bits.masked_fill(each.stack.spared() & (each.ranking.worth > -torch.inf), UNROUNDED))
            counts.append(self.method.count(each.ranking, all_bits[-1]).to(self.need.device))
        by_stack = torch.cat(counts, 1).cpu().split([count.shape[1] for count in counts], 1)
        return [Allocation(bits, *sizes.tolist()) for bits, sizes in zip(all_bits, by_stack, strict=True)]


def _likely_kept(pairs: Pairs, ranking: Ranking) -> Pairs:
    """A sample of each head's best pairs. They resemble each other, so they round better around their own mean."""
    count = min(len(pairs), max(_FEWEST_FOR_BASIS, len(pairs) // _BASIS_SHARE))
    best = ranking.score.masked_fill(~pairs.present, -1).topk(count).indices
    return pairs.take(best[:, :: max(1, count // BASIS_SAMPLE)])


def _on_common_scale(impact: Tensor, present: Tensor, scale: Tensor | None) -> Tensor:
    """Where the model's weights give no such `scale [H, 1]`, every head counts alike."""
    alike = present.sum(1, keepdim=True).float() / (impact * present).sum(1, keepdim=True).clamp(min=1e-12)
    return impact * (alike if scale is None else scale.where(scale > 0, alike))
