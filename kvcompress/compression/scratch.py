"""A bound on the device memory that one compression works in, so that a host can reserve it beforehand.

For example, Llama-3.1-8B needs at most 7.2 GB on an H100 for a text of 32k tokens, and 8.0 GB for one of 128k. Most
of that is for one stack, and so follows the device's `work_sizes` and not the text. It is reached only if nearly all of
a stack's entries are kept.
"""

from typing import NamedTuple

import torch

from kvcompress import tuning
from kvcompress.compression.config import CompressionConfig, method_of, profile_of
from kvcompress.coresets import Rehearsal
from kvcompress.storage.devices import WorkSizes

_RANKING_BYTES = 32  # for each entry until its stack is shrunk: its scores, its attention, and its bounds and bins
_SELECTION_BYTES = 32  # more under `keep`, where one `topk` takes all entries
_HISTOGRAM_BYTES = 2**19  # for each head, of the prices
_MOST_WEIGHTS = 2**24  # attention weights that the portable path holds at once


class AttentionShape(NamedTuple):
    """The layers that one rank compresses. If they differ, give the largest of each size."""

    layers: int
    kv_heads: int
    group: int  # query heads for each KV head
    head_dim: int
    dtype: torch.dtype


def scratch_bytes(config: CompressionConfig, shape: AttentionShape, tokens: int, sizes: WorkSizes) -> int:
    """Bound the bytes that compressing one sequence of at most so many `tokens` allocates.

    The bound leaves out the old segments, the new ones, the uncompressed buffers, and the model's own activations in a
    replay of at most 512 tokens. A method other than rehearsal takes one layer at a time, and its own memory is extra.
    Each further sequence of a batch that is compressed at once adds its queries and rankings (`held`, below).
    """
    heads = shape.layers * shape.kv_heads
    dim = shape.head_dim
    queries = shape.group * _query_tokens(config, tokens)  # for each KV head

    # This is held for all layers at once, from their scoring until their turn to be shrunk.
    references = queries * (2 * dim + 2) * 4 + shape.group * min(tokens, tuning.TURN_RECORDED_QUERIES) * dim * 4
    rankings = tokens * (_RANKING_BYTES + _SELECTION_BYTES * (config.memory is None))
    held = heads * (references + rankings + 14 * dim**2)  # the last are the quantiser's matrices

    # One stack is worked on at a time. Its peak comes in unpacking, in the quantiser, or in a fit of many heads.
    layer_numbers = shape.kv_heads * (tokens + config.sinks) * 2 * dim
    numbers = min(shape.layers * layer_numbers, max(sizes.stack_numbers, layer_numbers))
    rough_size = 2 if shape.dtype == torch.bfloat16 and sizes.stays_in_bfloat16 else 4
    copies = numbers * 3 * (shape.dtype.itemsize + 1)  # of the entries and their codes: as given, kept, and quantised
    in_a_block = min(numbers, max(sizes.stack_numbers, shape.kv_heads * sizes.block_entries * 2 * dim))
    unpacking = copies + numbers * 2 * rough_size
    quantising = copies + in_a_block * (3 * rough_size + 6)
    refit = queries * (8 * tuning.REFITTED_LOG_WEIGHTS + 20 * dim)
    a_head = max(refit, 24 * tuning.KMEANS_SAMPLE * dim + 64 * dim**2, _HISTOGRAM_BYTES)
    fitting = numbers * (4 * shape.dtype.itemsize + 2) + min(heads, max(sizes.stack_heads, shape.kv_heads)) * a_head

    # Attention's weights are held three times over in float32: among the replayed tokens, and on the portable path.
    replayed = min(tokens, tuning.REPLAY_PASS_TOKENS)
    weights = shape.kv_heads * shape.group * replayed**2 + min(_MOST_WEIGHTS, heads * queries * tokens)
    return held + max(unpacking, quantising, fitting) + 3 * 4 * weights


def _query_tokens(config: CompressionConfig, tokens: int) -> int:
    """Bound the tokens whose queries the refit aims at: replayed ones, recorded ones, and a profile's."""
    method = method_of(config)
    wanted = method.tokens if isinstance(method, Rehearsal) else 0
    replayed = tokens if wanted is None else min(tokens, tuning.TIGHT_REPLAY_FACTOR * wanted)
    references = min(replayed // tuning.REFERENCE_STRIDE + 1, tuning.MAX_REFERENCE_TOKENS)
    own = max(references + tuning.RECORDED_QUERIES, references // 2 + tuning.TURN_RECORDED_QUERIES)
    profile = profile_of(config)
    questions = [] if profile is None else profile.question_queries.values()
    return own + max((queries.shape[2] for queries in questions), default=0)
