"""The rehearsal method on one row: rehearse, rank every pair, share the budget, then shrink each layer."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.budget import SINK_BITS, Budget
from kvcompress.compression.config import rounds
from kvcompress.compression.outlook import Outlook
from kvcompress.compression.rehearsal.retrieval import Retrieval
from kvcompress.compression.rehearsal.surprisal import retrieval_need
from kvcompress.compression.row import Row
from kvcompress.coresets.matching import Reference
from kvcompress.coresets.rehearsal import Allocation, Ranking, Rehearsal, exponential_noise, value_impact
from kvcompress.coresets.rounding import Metrics, held_bits
from kvcompress.coresets.sharing import Bids, clearing_price, share_slots
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.quantiser import BITS, UNROUNDED, Basis

_VALUE_SENSITIVITY, _KEY_SENSITIVITY = 1.0, 0.3
_RECENT_BITS = 2


@dataclass
class _LayerPlan:
    """What ranking a layer leaves for shrinking it. Its pairs are not among it: they would double the cache."""

    ranking: Ranking
    reference: Reference
    least: Tensor  # [H, n] uint8: the fewest bits that each pair may be given; 0 if it may be evicted
    most: Tensor  # [H, n] uint8: the most; 0 for an empty slot, or in a head that is spared
    metrics: Metrics | None = None  # these two are there if pairs are rounded
    bases: tuple[Basis, Basis] | None = None


class RehearsalPlan:
    def __init__(self, row: Row, budget: Budget) -> None:
        assert isinstance(row.method, Rehearsal)
        self.row = row
        self.budget = budget
        self.method = row.method if row.config.weighted else replace(row.method, subset=True)
        rng = row.rng()
        self.retrieval = Retrieval(row, self.method, rng)
        self.outlook = Outlook(row, rng)
        need = retrieval_need(row.history.surprisal_in(row.index))
        self.need = torch.cat([need, need.new_zeros(2)])  # by position; MERGED and EMPTY are never retrieved

        self.layers = {layer: self._rank(layer) for layer in row.layers}
        self.allocations = self._allocate(self._share_slots() if row.config.memory is None else self._share_bytes())
        longest = max(max(counts) for counts in row.counts.values())
        self.noise = exponential_noise(rng, longest, need.device)
        row.predictor = self.retrieval.predictor() if budget.keeps_predictor else None

    def _rank(self, layer: int) -> _LayerPlan:
        row = self.row
        pairs = row.pairs(layer)
        queries, oldest = self.outlook.queries(layer)
        stats = AttentionStats.of(queries, pairs, row.softmax[layer], oldest=oldest)
        reference = Reference.join([*self.retrieval.references.pop(layer, []), Reference.of(stats)])
        value_metric = self.outlook.value_metric(layer)
        impact = self._on_common_scale(layer, pairs, value_impact(pairs, stats, value_metric), value_metric is not None)
        peaks = self.retrieval.peaks(layer, pairs, self.outlook.rotary) * self.need.to(impact.device)[pairs.positions]
        spared = row.spared(layer)
        ranking = self.method.rank(pairs, stats, peaks, impact, row.protected(pairs) | spared)

        is_sink = row.is_sink(pairs)
        most = torch.full_like(is_sink, row.config.bits or UNROUNDED, dtype=torch.uint8)
        least = (ranking.worth == torch.inf).byte() * (row.config.bits or _RECENT_BITS)
        if rounds(row.config):
            most = most.masked_fill_(is_sink, SINK_BITS)
            least = least.masked_fill_(is_sink, SINK_BITS)
        plan = _LayerPlan(ranking, reference, least, most.masked_fill_(spared | ~pairs.present, 0))
        if row.config.bits is None:  # a pair cannot regain precision
            plan.most = plan.most.minimum(held_bits(pairs))
        if rounds(row.config):
            plan.metrics = Metrics.of(reference.queries, value_metric, reweight=not self.method.subset)
            plan.bases = self.outlook.bases(layer, pairs, plan.metrics)
        return plan

    def _on_common_scale(self, layer: int, pairs: Pairs, impact: Tensor, has_metric: bool) -> Tensor:
        """Where the model's weights give no such scale, every head counts alike."""
        present = pairs.present
        alike = present.sum(1, keepdim=True) / (impact * present).sum(1, keepdim=True).clamp(min=1e-12)
        if not has_metric or layer not in self.retrieval.scales:
            return impact * alike
        scale = self.retrieval.scales[layer].to(impact.device)
        return impact * scale.where(scale > 0, alike)

    def _share_slots(self) -> list[Tensor]:
        """Each layer's bits `[H, n]`, under one threshold for a slot."""
        worths = [plan.ranking.worth.masked_fill(plan.most == 0, -torch.inf) for plan in self.layers.values()]
        everyone, rank = self.row.from_all_ranks(worths if self.row.rank_count == 1 else [w.cpu() for w in worths])
        kept = share_slots([worth for theirs in everyone for worth in theirs], self.budget.slots)
        ours = kept[rank * len(worths) :]
        return [plan.most * mask.to(plan.most.device) for plan, mask in zip(self.layers.values(), ours, strict=False)]

    def _share_bytes(self) -> list[Tensor]:
        """Each layer's bits `[H, n]`, under one price for a byte."""
        widths = BITS if self.row.config.bits is None else sorted({self.row.config.bits, SINK_BITS})
        all_bids = []
        demand = 0
        for layer, plan in self.layers.items():
            costs = {bits: self.budget.cost(layer, bits) for bits in widths}
            all_bids.append(Bids.of(plan.ranking, _sensitivity(plan), costs, plan.least, plan.most))
            demand = demand + all_bids[-1].demand().to(self.need.device)  # type: ignore[assignment]
        everyone, _ = self.row.from_all_ranks(torch.as_tensor(demand).cpu())
        price = clearing_price(torch.stack(everyone).sum(0), self.budget.bytes_for_pairs)
        return [bids.bits_at(price) for bids in all_bids]

    def _allocate(self, all_bits: list[Tensor]) -> dict[int, Allocation]:
        counts = []
        for index, (layer, plan) in enumerate(self.layers.items()):
            spared = self.row.spared(layer) & (plan.ranking.worth > -torch.inf)
            all_bits[index] = all_bits[index].masked_fill(spared, UNROUNDED)
            counts.append(self.method.count(plan.ranking, all_bits[index]).to(self.need.device))
        by_layer = torch.cat(counts, 1).cpu().split([count.shape[1] for count in counts], 1)  # one wait for all layers
        return {
            layer: Allocation(bits, *sizes.tolist())
            for layer, bits, sizes in zip(self.layers, all_bits, by_layer, strict=True)
        }

    def shrink(self, layer: int) -> Pairs:
        row = self.row
        plan = self.layers.pop(layer)
        allocation = self.allocations.pop(layer)
        pairs = row.pairs(layer)
        if not any(allocation.sizes):
            return pairs[:0]
        if plan.bases is not None:
            pairs = pairs.with_bases(*plan.bases)
        noise = self.noise[: len(pairs)].to(pairs.keys.device)
        expires = row.layers[layer].window is not None  # then a centroid expires with the pair that it grew from
        coreset = self.method.shrink(
            pairs,
            plan.ranking,
            allocation,
            row.is_recent(pairs),
            plan.reference,
            row.softmax[layer],
            noise,
            plan.metrics,
            expires,
        )
        largest = torch.finfo(row.layers[layer].dtype).max
        return replace(coreset, values=coreset.values.clamp(-largest, largest))


def _sensitivity(plan: _LayerPlan) -> Tensor:
    """`[H, 1]`. A key's rounding error grows in the logit with the spread of the keys and of the queries."""
    assert plan.metrics is not None and plan.metrics.keys is not None and plan.bases is not None
    logit_variance = (plan.metrics.keys.diagonal(dim1=1, dim2=2) * plan.bases[0].scale.float().square()).sum(1)
    return _VALUE_SENSITIVITY + _KEY_SENSITIVITY * logit_variance[:, None]
