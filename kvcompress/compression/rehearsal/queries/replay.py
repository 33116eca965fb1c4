"""Feeding a row's tokens again, to see what the model asks of the cache. Nothing of such a pass is kept."""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from kvcompress.attention.softmax import HIDDEN
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.host.interface import FedTokens
from kvcompress.compression.queries import LAST, Queries, join_readers
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.history import UNKNOWN


def replay(
    seq: CachedSequence, ids: Tensor, observe: Callable[[int, AttentionStats], None], gap: int = 0
) -> dict[int, Tensor]:
    """Feed `ids`, `gap` positions after the row's tokens, and `observe` each layer. Returns `Host.replay`'s scales."""
    start = _first_position(seq, len(ids))
    back = seq.tokens - start

    def attend(fed: FedTokens) -> Tensor:
        softmax = seq.softmax[fed.layer] = fed.softmax
        window = seq.layers[fed.layer].window
        positions = torch.arange(start, start + len(ids), device=fed.queries.device)
        oldest = None if window is None else window.oldest(positions)
        held = seq.entries(fed.layer)
        if back:
            held = held.without(held.positions >= start)
        bias = None if fed.bias is None else fed.bias.of_held(held.positions)

        # The fed tokens attend to each other too, and that competes with the held pairs.
        rivals, rival_outputs = _among_themselves(fed, positions, oldest)
        stats = AttentionStats.of(fed.queries, held, softmax, rivals, oldest, bias)
        observe(fed.layer, stats)
        rest = 1 - stats.share
        if softmax.sinks is not None:
            rest *= (rivals - softmax.sinks[..., None]).sigmoid()
        return stats.outputs * stats.share[..., None] + rival_outputs * rest[..., None]

    return seq.host.replay(seq.index, ids, seq.next_position - back + gap, attend)


def _first_position(seq: CachedSequence, count: int) -> int:
    """Near the model's limit, tokens are fed as many positions earlier as they need, and see only what precedes."""
    return seq.tokens - max(0, count - seq.room)


def _among_themselves(fed: FedTokens, positions: Tensor, oldest: Tensor | None) -> tuple[Tensor, Tensor]:
    """The fed tokens' causal attention to each other: its log-mass `[H, G, t]` and its output `[H, G, t, Dv]`."""
    hidden = positions > positions[:, None]
    if oldest is not None:
        hidden |= positions < oldest[:, None]
    logits = fed.softmax.capped(torch.einsum("hgqd,hkd->hgqk", fed.queries, fed.keys.float()))
    if fed.bias is not None:
        logits += fed.bias.of_fed
    weights = logits.masked_fill_(hidden, HIDDEN).softmax(3)
    log_mass = logits.amax(3) - weights.amax(3).log()  # far cheaper than logsumexp
    if fed.bias is not None:
        log_mass = log_mass.clamp(min=HIDDEN / 2)  # a query may have picked none of them
        sinks = fed.bias.sinks
        if sinks is not None and fed.softmax.sinks is None:  # these are one more rival, with no value
            weights *= (log_mass - sinks).sigmoid()[..., None]
            log_mass = log_mass.logaddexp(sinks)
    return log_mass, torch.einsum("hgqk,hkd->hgqd", weights, fed.values.float())


def queries_of(seq: CachedSequence) -> Queries:
    """The row's recorded queries.

    If too few were recorded, as before a call of `compress()` or after a short last chunk, the last tokens are fed
    again to get some.
    """
    ids = seq.ids[seq.ids != UNKNOWN][-min(LAST, seq.longest_replay) :]
    recorded = len(seq.queries.positions) if seq.queries.by_layer.keys() >= seq.layers.keys() else 0
    if not len(ids) and not recorded:
        seq.host.warn("the text came as embeddings and no query is recorded, so random tokens ask in its place")
        count = min(LAST, seq.longest_replay)
        ids = torch.from_numpy(seq.rng().integers(seq.host.vocab_size, size=count))
    if 2 * recorded < len(ids):
        asked: dict[int, list[Tensor]] = defaultdict(list)  # several, where other layers read a layer's pairs
        replay(seq, ids, lambda layer, stats: asked[layer].append(stats.queries.flip(2)))
        start = _first_position(seq, len(ids))
        by_layer = {layer: join_readers(parts, seq.softmax[layer]) for layer, parts in asked.items()}
        seq.queries = Queries(torch.arange(start, start + len(ids), device="cpu").flip(0), by_layer)
    return seq.queries
