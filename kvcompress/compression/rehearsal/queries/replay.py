"""Choosing some of a sequence's tokens and replaying them, to see how the model attends to the KV cache.

A replay changes no state. Tokens that came as embeddings are never replayed.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.softmax import HIDDEN
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.host.interface import ReplayedTokens
from kvcompress.compression.queries import Queries, join_sharing_layers
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import stack_layers
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import UNKNOWN


class Spans(NamedTuple):
    """The positions of the tokens to replay."""

    opening: np.ndarray  # the text's start; it draws attention unlike the rest, so the predictor does not learn from it
    quoted: list[np.ndarray]  # the model starts to copy these, which shows how it retrieves


def whole_text(seq: CachedSequence) -> Spans:
    longest = min(tuning.REPLAY_PASS_TOKENS, seq.max_replay_tokens)
    positions = _replayable(seq, longest)
    return Spans(positions[:0], cut(positions, longest))


def random_spans(seq: CachedSequence, tokens: int, rng: np.random.Generator) -> Spans:
    """Choose so many `tokens` in all: the text's opening, and random spans that no head has evicted from yet."""
    longest = min(tuning.REPLAY_PASS_TOKENS, seq.max_replay_tokens)
    positions = _replayable(seq, min(longest, tokens or longest))
    opening_end = min(tuning.OPENING_TOKENS, seq.tokens // tuning.OPENING_ONE_IN)
    opening = positions[positions < min(opening_end, tokens // tuning.OPENING_ONE_IN_REPLAYED)]
    start = max(seq.compressed_at, opening_end)
    positions = positions[(positions >= start) & (positions < seq.tokens - seq.config.recent)]
    wanted = tokens - len(opening)
    if wanted >= len(positions):
        return Spans(opening, cut(positions, longest))
    lengths = [len(span) for span in cut(np.arange(wanted), min(tuning.SPAN_TOKENS, longest))]
    quoted = []
    for part, length in zip(np.array_split(positions, max(1, len(lengths))), lengths, strict=False):
        first = rng.integers(max(1, len(part) - length + 1))
        quoted.append(part[first : first + length])
    return Spans(opening, quoted)


def _replayable(seq: CachedSequence, at_once: int) -> np.ndarray:
    """Leave out embeddings, and the last positions if the model's limit makes a pass start before them."""
    positions = np.arange(min(seq.tokens, seq.tokens + seq.positions_left - at_once))
    return positions[seq.ids.numpy()[positions] != UNKNOWN]


def replay_offset(seq: CachedSequence, tokens: int) -> int:
    """Return how many positions to skip before replaying so many `tokens`.

    Many heads retrieve only from nearby, and would win bytes that the reply cannot use. So an unfinished prompt is
    replayed about as far ahead as the reply will be from the average entry. A model with sliding windows, sparse
    attention or a position bias cannot skip positions.
    """
    if any(layer.window is not None or layer.needs_positions for layer in seq.layers.values()):
        return 0
    return max(0, min(int(tuning.REPLAY_OFFSET_SHARE * seq.to_come), seq.positions_left - tokens))


def cut(positions: np.ndarray, length: int) -> list[np.ndarray]:
    return [positions[first : first + length] for first in range(0, len(positions), length)]


def replay(
    seq: CachedSequence, ids: Tensor, observe: Callable[[int, AttentionStats], None], offset: int = 0
) -> dict[int, Tensor]:
    """Run `ids` at `offset` positions after the sequence, and `observe` each layer. Return `Host.replay`'s scales."""
    start = _first_position(seq, len(ids))
    back = seq.tokens - start
    entries_of = _unpacking_by_stack(seq)

    def attend(replayed: ReplayedTokens) -> Tensor:
        softmax = seq.softmax[replayed.layer] = replayed.softmax
        window = seq.layers[replayed.layer].window
        positions = torch.arange(start, start + len(ids), device=replayed.queries.device)
        oldest = None if window is None else window.oldest(positions)
        cached = entries_of(replayed.layer)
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


def _unpacking_by_stack(seq: CachedSequence) -> Callable[[int], KVEntries]:
    """Return a function that gives a layer's entries. A stack is unpacked at its first layer, and freed at its last."""
    stacks = {stack.layers[0]: stack for stack in stack_layers(seq) if stack.first_layer.segment is not None}
    unpacked: dict[int, KVEntries] = {}

    def entries_of(layer: int) -> KVEntries:
        if layer in stacks:
            stack = stacks.pop(layer)
            entries = replace(stack.entries(), codes=None)
            for index, heads in stack.heads_by_layer().items():
                unpacked[index] = entries.map(itemgetter(heads))[: max(seq.counts[index])]
        return unpacked.pop(layer) if layer in unpacked else seq.entries(layer)

    return entries_of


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
    if recorded < tuning.MIN_RECORDED_SHARE * len(ids):
        queries: dict[int, list[Tensor]] = defaultdict(list)  # several if layers share their KV cache
        replay(seq, ids, lambda layer, stats: queries[layer].append(stats.queries.flip(2)))
        start = _first_position(seq, len(ids))
        by_layer = {layer: join_sharing_layers(parts, seq.softmax[layer]) for layer, parts in queries.items()}
        seq.queries = Queries(torch.arange(start, start + len(ids), device="cpu").flip(0), by_layer)
    return seq.queries
