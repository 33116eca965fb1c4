"""Bounds on the bytes of compressed segments, so that memory is reserved before they exist. All are for one rank."""

from dataclasses import dataclass

import torch

from kvcompress.compression.config import CompressionConfig, target_size
from kvcompress.integrations.vllm.boundaries import Boundary, longest_chunk
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import entry_bytes, sequence_overhead_bytes
from kvcompress.tuning import CHUNK_TOKENS, LATEST_QUERIES, RECORDED_QUERIES, SINK_BITS

_HISTORY_BYTES = 8  # for each token: its id and its surprisal
_UNFINISHED = 1.5  # a text takes at most this many times its budget while more chunks are to come
_WORKING_COPIES = 6  # compression holds about this many copies of a chunk's KV entries


@dataclass(frozen=True)
class Shape:
    """The shape of the model's attention in one rank."""

    layers: int
    kv_heads: int
    group: int  # query heads for each KV head
    head_dim: int
    dtype: torch.dtype
    ranks: int = 1

    @property
    def token_bytes(self) -> int:
        """The bytes that one token takes in vLLM's blocks."""
        return self.layers * self.kv_heads * 2 * self.head_dim * self.dtype.itemsize


def bytes_to_reach(config: CompressionConfig, shape: Shape, boundary: Boundary) -> int:
    """Return what a request reserves for a boundary: its segment there, and what its chunk records on the way."""
    queries = shape.layers * (LATEST_QUERIES if boundary.is_decoding else RECORDED_QUERIES)
    hidden_states = 0 if boundary.is_decoding else CHUNK_TOKENS
    recorded = (queries + hidden_states) * shape.kv_heads * shape.group * shape.head_dim * shape.dtype.itemsize
    return most_bytes(config, shape, boundary.target, is_unfinished=boundary.tokens < boundary.target) + recorded


def bytes_to_prefill(config: CompressionConfig, shape: Shape, tokens: int) -> int:
    """Return the most that a text of this length reserves for any of its boundaries."""
    return bytes_to_reach(config, shape, Boundary(min(tokens, CHUNK_TOKENS), tokens))


def most_bytes(config: CompressionConfig, shape: Shape, tokens: int, is_unfinished: bool = False) -> int:
    """Return a bound on a text's segment and token history: at its end, or on the way there if it `is_unfinished`.

    The ranks share one budget, and any of them may win most of it.
    """

    def cost(entries: int, bits: int) -> int:
        return entries * entry_bytes(bits, shape.head_dim, shape.head_dim, shape.dtype, tokens)

    heads = shape.layers * shape.kv_heads
    chosen = heads * shape.ranks if config.heads is None else len(list(config.heads))
    uncompressed = 0 if config.heads is None else cost(min(heads, heads * shape.ranks - chosen) * tokens, UNQUANTISED)
    if config.memory is None:
        entries = cost(chosen * target_size(config, tokens), SINK_BITS if config.bits else UNQUANTISED) + uncompressed
    else:
        full_cache = heads * shape.ranks * tokens * 2 * shape.head_dim * 2
        budget = config.memory_bytes or int(full_cache * (config.memory_share or 1))
        protected = cost(heads * max(1, config.sinks + config.recent), SINK_BITS)
        entries = max(budget, protected + uncompressed)

    predictor = (heads * (2 * shape.head_dim + 1) + shape.layers) * 4
    history = tokens * _HISTORY_BYTES
    bookkeeping = (
        shape.layers * sequence_overhead_bytes(shape.kv_heads, shape.head_dim, shape.head_dim) + predictor + history
    )
    if is_unfinished and config.quantises:
        entries = int(entries * _UNFINISHED)
        bookkeeping += heads * 2 * shape.head_dim**2 * 2  # the matrices that steer key and value quantisation
        bookkeeping += heads * (tokens + 1)  # the first chunks' peak attention
    return min(entries, cost(heads * tokens, UNQUANTISED)) + bookkeeping


def working_bytes(config: CompressionConfig, shape: Shape, max_model_len: int) -> int:
    """Estimate the working memory of one compression, for a text of the greatest length."""
    return _WORKING_COPIES * longest_chunk(config) * shape.token_bytes + most_bytes(config, shape, max_model_len)


def segment_limit(settings: Settings, shape: Shape, memory: int, block_size: int) -> int:
    """Return the segments' part of vLLM's KV cache `memory`. The rest is the block pool, which must hold a chunk."""
    least_tokens = (-(-longest_chunk(settings.config) // block_size) + 2) * block_size  # one block is never used
    most = memory - least_tokens * shape.token_bytes
    is_share = isinstance(settings.page_memory, float)
    limit = min(most, int(memory * settings.page_memory)) if is_share else int(settings.page_memory)
    if not 0 < limit <= most:
        our_need = "segments need some too" if is_share else f"page_memory asks for {mebibytes(limit)} more"
        raise ValueError(
            f"vLLM has {mebibytes(memory)} for its KV cache. Its blocks need {mebibytes(memory - most)} to prefill "
            f"{least_tokens} tokens at once, and {our_need}. Raise gpu_memory_utilization or kv_cache_memory_bytes."
        )
    return limit


def mebibytes(count: int) -> str:
    return f"{count / 2**20:,.2f} MiB"
