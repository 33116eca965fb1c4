"""Replaying a sequence's tokens, to see how the model attends to the KV cache. Such a pass changes no state."""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.softmax import HIDDEN
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.host.interface import ReplayedTokens
from kvcompress.compression.queries import Queries, join_sharing_layers
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.history import UNKNOWN


def replay(
    seq: CachedSequence, ids: Tensor, observe: Callable[[int, AttentionStats], None], offset: int = 0
) -> dict[int, Tensor]:
    """Run `ids` at `offset` positions after the sequence, and `observe` each layer. Return `Host.replay`'s scales."""
    start = _first_position(seq, len(ids))
    back = seq.tokens - start

    def attend(replayed: ReplayedTokens) -> Tensor:
        softmax = seq.softmax[replayed.layer] = replayed.softmax
        window = seq.layers[replayed.layer].window
        positions = torch.arange(start, start + len(ids), device=replayed.queries.device)
        oldest = None if window is None else window.oldest(positions)
        cached = seq.entries(replayed.layer)
        if back:
            cached = cached.without(cached.positions >= start)
        bias = None if replayed.bias is None else replayed.bias.of_cached(cached.positions)

        # The replayed tokens attend to each other too, and that competes with the cached entries.
        own_log_mass, own_outputs = _among_themselves(replayed, positions, oldest)
        stats = AttentionStats.of(replayed.queries, cached, softmax, own_log_mass, oldest, bias)
        observe(replayed.layer, stats)
        rest = 1 - stats.share
        if softmax.sinks is not None:
            rest *= (own_log_mass - softmax.sinks[..., None]).sigmoid()
        return stats.outputs * stats.share[..., None] + own_outputs * rest[..., None]

    return seq.host.replay(seq.index, ids, seq.next_position - back + offset, attend)


def _first_position(seq: CachedSequence, count: int) -> int:
    """Near the model's position limit, tokens are replayed earlier, and see only the entries before them."""
    return seq.tokens - max(0, count - seq.positions_left)


def _among_themselves(replayed: ReplayedTokens, positions: Tensor, oldest: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the log-mass `[H, G, t]` and output `[H, G, t, Dv]` of the replayed tokens' attention to each other."""
    hidden = positions > positions[:, None]
    if oldest is not None:
        hidden |= positions < oldest[:, None]
    logits = replayed.softmax.capped(torch.einsum("hgqd,hkd->hgqk", replayed.queries, replayed.keys.float()))
    if replayed.bias is not None:
        logits += replayed.bias.of_replayed
    weights = logits.masked_fill_(hidden, HIDDEN).softmax(3)
    log_mass = logits.amax(3) - weights.amax(3).log()  # far cheaper than logsumexp
    if replayed.bias is not None:
        log_mass = log_mass.clamp(min=HIDDEN / 2)  # under sparse attention, a query may have picked none of them
        sinks = replayed.bias.sinks
        if sinks is not None and replayed.softmax.sinks is None:  # a sink logit takes mass, and has no value
            weights *= (log_mass - sinks).sigmoid()[..., None]
            log_mass = log_mass.logaddexp(sinks)
    return log_mass, torch.einsum("hgqk,hkd->hgqd", weights, replayed.values.float())


def queries_of(seq: CachedSequence) -> Queries:
    """Return the sequence's recorded queries.

    If too few were recorded, as before a call of `compress()` or after a short last chunk, the last tokens are
    replayed to get some.
    """
    ids = seq.ids[seq.ids != UNKNOWN][-min(tuning.LATEST_QUERIES, seq.max_replay_tokens) :]
    recorded = len(seq.queries.positions) if seq.queries.by_layer.keys() >= seq.layers.keys() else 0
    if not len(ids) and not recorded:
        seq.host.warn("the text came as embeddings and no query is recorded, so random tokens give the queries")
        count = min(tuning.LATEST_QUERIES, seq.max_replay_tokens)
        ids = torch.from_numpy(seq.rng().integers(seq.host.vocab_size, size=count))
    if 2 * recorded < len(ids):
        queries: dict[int, list[Tensor]] = defaultdict(list)  # several if layers share their KV cache
        replay(seq, ids, lambda layer, stats: queries[layer].append(stats.queries.flip(2)))
        start = _first_position(seq, len(ids))
        by_layer = {layer: join_sharing_layers(parts, seq.softmax[layer]) for layer, parts in queries.items()}
        seq.queries = Queries(torch.arange(start, start + len(ids), device="cpu").flip(0), by_layer)
    return seq.queries
