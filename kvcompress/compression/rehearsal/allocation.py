"""What each head of a row may keep, from the scores of all."""

import torch
from torch import Tensor

from kvcompress.compression.appending import bytes_for_a_refit, even_share
from kvcompress.compression.budget import Budget
from kvcompress.compression.rehearsal.scoring import Scored
from kvcompress.compression.rehearsal.sharing import AMPLE_ERROR, RELATIVE_ERROR, Bids, clearing_price, share_slots
from kvcompress.compression.rehearsal.shrinking import Allocation, count_slots
from kvcompress.storage.quantiser import UNQUANTISED

_MOST_FOR_WIDTHS = 1.5  # times a chunk's even share of the budget


def allocate(scored: list[Scored], budget: Budget, allowed: int | None, subset: bool) -> list[Allocation]:
    """One for each stack. It counts all heads' pairs with one wait for the device.

    `allowed` is the allowance of a compression that appends.
    """
    shared = _share_slots(scored, budget) if budget.config.memory is None else _share_bytes(scored, budget, allowed)
    device = budget.seq.history.ids.device
    all_bits = []
    counts = []
    for each, bits in zip(scored, shared, strict=True):
        all_bits.append(bits.masked_fill(each.stack.spared() & (each.ranking.worth > -torch.inf), UNQUANTISED))
        counts.append(count_slots(each.ranking, all_bits[-1], subset, each.stack.seq.appends).to(device))
    by_stack = torch.cat(counts, 1).cpu().split([count.shape[1] for count in counts], 1)
    return [Allocation(bits, *sizes.tolist()) for bits, sizes in zip(all_bits, by_stack, strict=True)]


def _share_slots(scored: list[Scored], budget: Budget) -> list[Tensor]:
    """Each stack's bits `[H, n]`, under `keep` or `budget`."""
    ranks = budget.seq.host.ranks
    worths = [each.ranking.worth.masked_fill(each.most == 0, -torch.inf) for each in scored]
    everyone = ranks.gather(worths if ranks.count == 1 else [worth.cpu() for worth in worths])
    kept = share_slots([worth for theirs in everyone for worth in theirs], budget.slots)
    ours = kept[sum(map(len, everyone[: ranks.rank])) :]
    return [each.most * mask.to(each.most.device) for each, mask in zip(scored, ours, strict=False)]


def _share_bytes(scored: list[Scored], budget: Budget, allowed: int | None) -> list[Tensor]:
    """Each stack's bits `[H, n]`, under `memory`."""
    errors = AMPLE_ERROR if budget.is_ample else RELATIVE_ERROR
    all_bids = []
    for each in scored:
        costs = {bits: budget.cost(each.stack.layers[0], bits) for bits in budget.bit_widths}
        all_bids.append(Bids.of(each.ranking, costs, each.least, each.most, each.fixed, errors))
    if allowed is None:
        price = _price(all_bids, budget, bytes_for_a_refit(budget))
        return [bids.bits_at(price) for bids in all_bids]

    # Widths are chosen for good, so near the price that the final budget will have. Bytes beyond that buy more pairs.
    for_widths = int(_MOST_FOR_WIDTHS * even_share(budget, budget.seq.new_tokens))
    if for_widths < allowed:
        final_price = _price(all_bids, budget, for_widths)
        all_bids = [bids.widening_only_from(final_price) for bids in all_bids]
    price = _price(all_bids, budget, allowed)
    return [bids.bits_at(price) for bids in all_bids]


def _price(all_bids: list[Bids], budget: Budget, size: int) -> int:
    """The lowest at which all processes' bids fit in `size` bytes."""
    seq = budget.seq
    demand = torch.stack([bids.demand().to(seq.history.ids.device) for bids in all_bids]).sum(0)
    return clearing_price(torch.stack(seq.host.ranks.gather(demand.cpu())).sum(0), size)
