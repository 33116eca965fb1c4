"""The queries that will continue the text: the prefill's, and a profile's, with their RoPE shifted to coming positions.

In a layer with no RoPE, or with one that the host cannot reproduce, the queries stay at their own positions.
"""

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.profiles.profile import Profile
from kvcompress.compression.rehearsal.queries.replay import queries_of
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.storage.tensors import join_heads, upload


class FutureQueries:
    """A sequence's shifted queries. The constructor may replay tokens, so call it before any layer is replaced."""

    def __init__(self, seq: CachedSequence, rng: np.random.Generator) -> None:
        self.seq = seq
        self.recorded = queries_of(seq)
        self.tokens = min(seq.to_come, seq.positions_left)  # coming tokens that will share the bases
        reach = self.reach = min(self.tokens + tuning.QUERY_HORIZON, seq.positions_left)
        self.rope = seq.host.rope_shifter(seq.next_position + reach)

        count = len(self.recorded.positions)
        self.near = torch.from_numpy(rng.integers(max(1, min(tuning.QUERY_HORIZON, seq.positions_left)), size=count))
        self.far = self.near.clone()
        if seq.phase.is_chunk:  # the rest of the prompt will attend to these entries, and then the reply will
            self.far[:: tuning.REPLY_QUERY_ONE_IN].add_(seq.to_come).clamp_(max=max(0, reach - 1))

    def of(self, stack: Stack) -> tuple[Tensor, Tensor | None]:
        """Return the queries `[H, G, m, Dk]` at coming positions, and the first position `[m]` in each one's window."""
        seq = self.seq
        window = stack.first_layer.window
        positions = seq.tokens + (self.far if window is None else self.near % window.size)
        recorded = join_heads([self.recorded.by_layer[layer] for layer in stack.layers])
        if seq.image_positions is None:
            queries = self.rope.shift(stack.layers[0], recorded, positions - self.recorded.positions)
        else:  # an image takes fewer positions than tokens, and its tokens have one on each axis
            by = seq.position_ids(positions) - seq.position_ids(self.recorded.positions)
            queries = self.rope.shift_axes(stack.layers[0], recorded, by)
        if seq.profile is not None and seq.profile.question_queries:
            questions, ahead = self._questions(stack, seq.profile)
            queries = torch.cat([queries, questions], 2)
            positions = torch.cat([positions, seq.tokens + ahead])
        if window is None:
            return queries, None
        return queries, upload(window.oldest((positions - seq.config.recent).clamp(min=0)), queries.device)

    def after_the_prompt(self, stack: Stack, queries: Tensor, offset: int) -> Tensor:
        """Shift `queries [H, m, Dk]` of a replay at this position `offset` to where the reply will be."""
        by = min(self.seq.to_come, self.tokens) - offset
        if not by or stack.first_layer.window is not None:
            return queries
        return self.rope.shift(stack.layers[0], queries, torch.full(queries.shape[1:2], by, device="cpu"))

    def _questions(self, stack: Stack, profile: Profile) -> tuple[Tensor, Tensor]:
        """Spread the profile's queries over the coming turn, in order. Also return how far ahead `[m]` each is."""
        seq = self.seq
        window = stack.first_layer.window
        ranks = seq.host.ranks
        without_rope = join_heads(
            [profile.question_queries_of(layer, stack.first_layer, ranks) for layer in stack.layers]
        )
        count = without_rope.shape[2]
        ahead = torch.arange(count, device="cpu") * tuning.QUESTION_HORIZON // count
        ahead = ahead + seq.to_come if window is None else ahead % window.size
        ahead = ahead.clamp(max=max(0, self.reach - 1))
        return self.rope.shift(stack.layers[0], without_rope, seq.next_position + ahead), ahead
