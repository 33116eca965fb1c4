"""Step 3: decide what each head of a sequence may keep, from the scores of all heads.

One threshold or price serves all layers and heads. So a few retrieval heads get most of the budget, and most heads
keep little more than their protected entries.
"""

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.appending import bytes_for_a_refit, even_share
from kvcompress.compression.budget import Budget
from kvcompress.compression.rehearsal.pricing import MarginalGains, clearing_price, most_important
from kvcompress.compression.rehearsal.scoring import Scored
from kvcompress.compression.rehearsal.shrinking import BitAllocation, count_slots
from kvcompress.storage.quantiser import UNQUANTISED


def allocate(scored: list[Scored], budget: Budget, append_bytes: int | None, subset: bool) -> list[BitAllocation]:
    """Return each stack's allocation. The entries of all heads are counted with one wait for the device."""
    if budget.config.memory is None:
        shared = _within_entries(scored, budget)
    else:
        shared = _within_bytes(scored, budget, append_bytes)
    device = budget.seq.history.ids.device
    all_bits = []
    counts = []
    for each, bits in zip(scored, shared, strict=True):
        is_excluded = each.stack.excluded_heads() & (each.ranking.importance > -torch.inf)
        all_bits.append(bits.masked_fill(is_excluded, UNQUANTISED))
        counts.append(count_slots(each.ranking, all_bits[-1], subset, each.stack.seq.appends).to(device))
    by_stack = torch.cat(counts, 1).cpu().split([count.shape[1] for count in counts], 1)
    return [BitAllocation(bits, *sizes.tolist()) for bits, sizes in zip(all_bits, by_stack, strict=True)]


def _within_entries(scored: list[Scored], budget: Budget) -> list[Tensor]:
    """Return each stack's bits `[H, n]` under `keep` or `budget`, where the most important entries are kept."""
    ranks = budget.seq.host.ranks
    importances = [each.ranking.importance.masked_fill(each.max_bits == 0, -torch.inf) for each in scored]
    everyone = ranks.gather(importances if ranks.count == 1 else [importance.cpu() for importance in importances])
    kept = most_important([importance for theirs in everyone for importance in theirs], budget.total_entries)
    ours = kept[sum(map(len, everyone[: ranks.rank])) :]
    return [each.max_bits * mask.to(each.max_bits.device) for each, mask in zip(scored, ours, strict=False)]


def _within_bytes(scored: list[Scored], budget: Budget, append_bytes: int | None) -> list[Tensor]:
    """Return each stack's bits `[H, n]` under `memory`, where each entry takes the bit width that pays at one price."""
    errors = tuning.AMPLE_RELATIVE_ERROR if budget.is_ample else tuning.RELATIVE_ERROR
    all_gains = []
    for each in scored:
        costs = {bits: budget.entry_bytes(each.stack.layers[0], bits) for bits in budget.bit_widths}
        all_gains.append(MarginalGains.of(each.ranking, costs, each.min_bits, each.max_bits, each.fixed, errors))
    if append_bytes is None:
        price = _price(all_gains, budget, bytes_for_a_refit(budget))
        return [gains.bits_at(price) for gains in all_gains]

    # An append's bit widths are final, so they are chosen near the price that the final budget will have.
    for_bit_widths = int(tuning.BIT_WIDTH_SHARE_FACTOR * even_share(budget, budget.seq.new_tokens))
    if for_bit_widths < append_bytes:
        final_price = _price(all_gains, budget, for_bit_widths)
        all_gains = [gains.without_upgrades_below(final_price) for gains in all_gains]
    price = _price(all_gains, budget, append_bytes)
    return [gains.bits_at(price) for gains in all_gains]


def _price(all_gains: list[MarginalGains], budget: Budget, size: int) -> int:
    """Return the lowest price at which the entries of all ranks fit in `size` bytes."""
    seq = budget.seq
    demand = torch.stack([gains.bytes_by_bin().to(seq.history.ids.device) for gains in all_gains]).sum(0)
    return clearing_price(torch.stack(seq.host.ranks.gather(demand.cpu())).sum(0), size)
