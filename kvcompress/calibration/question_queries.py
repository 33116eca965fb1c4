"""A sample of the queries with which questions and answers read a text."""

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.compression.queries import Queries

_TIME_SHARE = 0.02  # of a prompt's arithmetic, for attending to its pairs with these queries
_PASSES = 2  # over the pairs: one to rank them, and as much again to refit those that are kept
# For each query head.
_FEWEST = 32
_MOST = 256


def unrotated_queries(cache: CompressedCache) -> Queries:
    """Those in the cache's log, as if each were asked at position 0."""
    (seq,) = cache.state.sequences()
    positions, by_layer = seq.queries
    rotations = seq.host.rotations(seq.next_position)
    back = seq.tokens - seq.next_position - positions
    return Queries(positions, {layer: rotations.move(layer, each, back).cpu() for layer, each in by_layer.items()})


def sample_queries(model: PreTrainedModel, turns: list[Queries], generator: torch.Generator) -> dict[int, Tensor]:
    """By layer, `[H, G, m, Dk]`, in the order of their places in a turn. Each query head draws its own tokens."""
    in_order = torch.cat([turn.positions for turn in turns]).argsort(stable=True)
    count = _affordable(model, turns[0])
    sample = {}
    for layer in turns[0].by_layer:
        queries = torch.cat([turn.by_layer[layer] for turn in turns], 2)[:, :, in_order]
        lots = torch.rand(queries.shape[:3], generator=generator, device="cpu")
        drawn = lots.argsort(2)[..., :count].sort(2).values
        sample[layer] = queries.take_along_dim(drawn[..., None], 2).bfloat16()
    return sample


def _affordable(model: PreTrainedModel, turn: Queries) -> int:
    """For each token of a prompt, the model multiplies once by each weight, and a query once by its key and value."""
    numbers_in_a_query = sum(queries[:, :, 0].numel() for queries in turn.by_layer.values())
    count = _TIME_SHARE * model.num_parameters() / (_PASSES * 2 * numbers_in_a_query)
    return min(max(int(count), _FEWEST), _MOST)
