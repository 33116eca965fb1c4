"""A sample of the queries with which questions and answers attend to a text."""

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.compression.queries import Queries

_TIME_SHARE = 0.02  # Attending to a prompt's KV entries with these queries may add this share to its arithmetic.
_PASSES = 2  # One pass ranks the entries, and as much again refits those that are kept.
# The limits on the number of queries for each query head.
_FEWEST = 32
_MOST = 256


def queries_without_rope(cache: CompressedCache) -> Queries:
    """The queries in the cache's log, with RoPE shifted back to position 0."""
    (seq,) = cache.state.sequences()
    positions, by_layer = seq.queries
    rotations = seq.host.rope_shifter(seq.next_position)
    back = seq.tokens - seq.next_position - positions
    return Queries(positions, {layer: rotations.shift(layer, each, back).cpu() for layer, each in by_layer.items()})


def sample_queries(model: PreTrainedModel, turns: list[Queries], generator: torch.Generator) -> dict[int, Tensor]:
    """By layer, `[H, G, m, Dk]`, in the order of their places in a turn. Each query head draws its own tokens."""
    in_order = torch.cat([turn.positions for turn in turns]).argsort(stable=True)
    count = _affordable(model, turns[0])
    sample = {}
    for layer in turns[0].by_layer:
        queries = torch.cat([turn.by_layer[layer] for turn in turns], 2)[:, :, in_order]
        random_keys = torch.rand(queries.shape[:3], generator=generator, device="cpu")
        drawn = random_keys.argsort(2)[..., :count].sort(2).values
        sample[layer] = queries.take_along_dim(drawn[..., None], 2).bfloat16()
    return sample


def _affordable(model: PreTrainedModel, turn: Queries) -> int:
    """How many queries fit `_TIME_SHARE`. A token costs one product with each weight, and two with each query."""
    numbers_in_a_query = sum(queries[:, :, 0].numel() for queries in turn.by_layer.values())
    count = _TIME_SHARE * model.num_parameters() / (_PASSES * 2 * numbers_in_a_query)
    return min(max(int(count), _FEWEST), _MOST)
