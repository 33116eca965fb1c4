"""The queries that will continue the text: recorded ones, and a profile's, moved to coming positions."""

import numpy as np
import torch
from torch import Tensor

from kvcompress.compression.host.interface import Rotations
from kvcompress.compression.profiles.profile import Profile
from kvcompress.compression.rehearsal.queries.replay import queries_of
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.storage.tensors import join_heads

HORIZON = 256  # queries are placed among this many coming positions
_TURN = 64  # and those of a profile's questions among this many, from the prompt's end on
_OPEN_END = 4096  # tokens that are assumed to follow under when="always"


def move_ahead(
    rotations: Rotations,
    queries: dict[int, Tensor],
    positions: Tensor,
    start: int,
    horizon: int,
    rng: np.random.Generator,
) -> dict[int, Tensor]:
    """Queries from `positions`, each as if asked at a random one of the `horizon` positions from `start`."""
    by = start + torch.from_numpy(rng.integers(horizon, size=len(positions))) - positions
    return {layer: rotations.move(layer, vectors, by) for layer, vectors in queries.items()}


class FutureQueries:
    """It may feed tokens again, so make it before any layer of the cache is replaced."""

    def __init__(self, seq: CachedSequence, rng: np.random.Generator) -> None:
        self.seq = seq
        self.recorded = queries_of(seq)
        open_end = _OPEN_END if seq.config.when == "always" else 0
        self.tokens = min(max(seq.to_come, open_end), seq.room)  # tokens whose keys will share the bases
        reach = self.reach = min(self.tokens + HORIZON, seq.room)
        self.rotations = seq.host.rotations(seq.next_position + reach)

        count = len(self.recorded.positions)
        self.near = torch.from_numpy(rng.integers(max(1, min(HORIZON, seq.room)), size=count))
        self.far = self.near.clone()
        if seq.to_come:  # the rest of the prompt will read these pairs, and then the answer will
            self.far[::2] = (self.far[::2] + seq.to_come).clamp(max=max(0, reach - 1))

    def of(self, stack: Stack) -> tuple[Tensor, Tensor | None]:
        """The queries `[H, G, m, Dk]` at coming positions, and the first position `[m]` that each sees."""
        seq = self.seq
        window = stack.store.window
        positions = seq.tokens + (self.far if window is None else self.near % window.size)
        recorded = join_heads([self.recorded.by_layer[layer] for layer in stack.layers])
        queries = self.rotations.move(stack.layers[0], recorded, positions - self.recorded.positions)
        if seq.profile is not None and seq.profile.question_queries:
            questions, ahead = self._questions(stack, seq.profile)
            queries = torch.cat([queries, questions], 2)
            positions = torch.cat([positions, seq.tokens + ahead])
        if window is None:
            return queries, None
        return queries, window.oldest((positions - seq.config.recent).clamp(min=0)).to(queries.device)

    def after_the_prompt(self, stack: Stack, queries: Tensor, gap: int) -> Tensor:
        """`queries [H, m, Dk]` of a rehearsal that skipped `gap` positions, as the answer would ask them."""
        by = min(self.seq.to_come, self.tokens) - gap
        if not by or stack.store.window is not None:
            return queries
        return self.rotations.move(stack.layers[0], queries, torch.full(queries.shape[1:2], by, device="cpu"))

    def _questions(self, stack: Stack, profile: Profile) -> tuple[Tensor, Tensor]:
        """The profile's queries, spread in their order over the coming turn, and how far ahead `[m]` each stands."""
        seq = self.seq
        window = stack.store.window
        ranks = seq.host.ranks
        unrotated = join_heads([profile.question_queries_of(layer, stack.store, ranks) for layer in stack.layers])
        count = unrotated.shape[2]
        ahead = torch.arange(count, device="cpu") * _TURN // count
        ahead = ahead + seq.to_come if window is None else ahead % window.size
        ahead = ahead.clamp(max=max(0, self.reach - 1))
        return self.rotations.move(stack.layers[0], unrotated, seq.next_position + ahead), ahead
