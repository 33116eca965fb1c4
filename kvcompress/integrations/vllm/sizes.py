"""Bounds on the bytes of compressed segments, so that memory is reserved before they exist. All are for one rank."""

from dataclasses import dataclass, replace

import torch

from kvcompress.compression.config import CompressionConfig, method_of, target_size
from kvcompress.compression.scratch import AttentionShape, scratch_bytes
from kvcompress.integrations.vllm.boundaries import is_short, longest_chunk, longest_wait
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.storage.devices import WorkSizes
from kvcompress.storage.quantiser import BITS, UNQUANTISED
from kvcompress.storage.segment import entry_bytes, sequence_overhead_bytes
from kvcompress.tuning import CHUNK_TOKENS, DEFAULT_BITS, SINK_BITS, TURN_RECORDED_QUERIES

MOST_RECORDING = 4  # prompts at once. Compressions take turns, so more would only hold memory while they wait
STAGING_BYTES = 2**26  # about so many of a segment's are copied into blocks at once
_PADDING_BYTES = 640  # for each layer, which align its tensors in the blocks
_HISTORY_BYTES = 8  # for each token: its id and its surprisal
_LEAST_HISTORY_BYTES = 3
_UNFINISHED = 1.5  # a text takes at most this many times its budget while more chunks are to come
_SHORTEST_ANSWER = 256  # tokens that the blocks must hold after any prompt, if answers are not compressed
_MOST_STACK = 2**26 * 65 // 64  # numbers. That is four of an 8B model's layers, in a chunk of 8192 and its sinks
_MOST_HEADS = 64  # in a stack


@dataclass(frozen=True)
class Shape:
    """The shape of the model's compressed layers in one rank."""

    layers: int
    kv_heads: int
    group: int  # query heads for each KV head
    head_dim: int
    dtype: torch.dtype
    ranks: int = 1
    checkpoint_bytes: int = 0  # of a copy of one request's windows and recurrent states (`worker/checkpoints.py`)
    recurrent: bool = False  # whether the model has recurrent layers
    chunk_tokens: int = CHUNK_TOKENS  # of a long prompt, between two compressions. A large GPU takes more

    @property
    def token_bytes(self) -> int:
        """The bytes that one token takes in vLLM's blocks."""
        return self.layers * self.kv_heads * 2 * self.head_dim * self.dtype.itemsize


def most_blocks(
    config: CompressionConfig, shape: Shape, tokens: int, block_bytes: int, is_unfinished: bool = False
) -> int:
    """Return a bound on the blocks that a text's segment fills, with its checkpoint. See `most_bytes`."""
    nbytes = most_bytes(config, shape, tokens, is_unfinished) + shape.checkpoint_bytes + shape.layers * _PADDING_BYTES
    return -(-nbytes // block_bytes)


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
    return min(entries, cost(heads * tokens, UNQUANTISED)) + bookkeeping


def check_floor(config: CompressionConfig, shape: Shape, tokens: int = 0) -> None:
    """Refuse a size in bytes that `Budget.check_floor` would refuse only once a prompt has been computed.

    It counts no more than that does, for a text of `tokens`, or else for the shortest that is compressed.
    """
    if config.memory_bytes is None:
        return
    tokens = max(tokens, config.min_tokens or 0)
    dims, rehearses = (shape.head_dim, shape.head_dim), method_of(config).rehearses
    bits = config.bits or (BITS[0] if rehearses else DEFAULT_BITS)
    sink, recent = (entry_bytes(each, *dims, shape.dtype, 0) for each in (SINK_BITS, bits))
    heads = shape.kv_heads * shape.ranks
    least = shape.layers * (
        heads * (config.sinks * sink + config.recent * recent) + sequence_overhead_bytes(heads, *dims)
    )
    least += tokens * _LEAST_HISTORY_BYTES
    if rehearses and config.compresses_answers:
        least += shape.layers * heads * (sum(dims) + 1) * 4  # the predictor
    if config.memory_bytes < least:
        raise ValueError(
            f"memory is {config.memory_bytes} bytes, but the protected entries and the bookkeeping take at least "
            f"{least} bytes ({mebibytes(least)}). Raise memory, or lower sinks and recent."
        )


def engine_work_sizes(device_sizes: WorkSizes) -> WorkSizes:
    """An engine takes small stacks even on a large GPU, because their scratch memory is lost to its block pool."""
    return device_sizes._replace(stack_numbers=min(device_sizes.stack_numbers, _MOST_STACK), stack_heads=_MOST_HEADS)


def working_bytes(config: CompressionConfig, shape: Shape, max_model_len: int, sizes: WorkSizes) -> int:
    """Bound the memory that compression needs outside the pool.

    That is what the prompts record, and one compression of the longest chunk of a text of the greatest length.
    """
    if is_short(config, max_model_len - 1):  # a text's last token is sampled, but never computed
        return 0
    vectors = shape.layers * TURN_RECORDED_QUERIES + shape.chunk_tokens  # the queries, and the final hidden states
    recorded = vectors * shape.kv_heads * shape.group * shape.head_dim * shape.dtype.itemsize
    chunk = min(longest_chunk(config, shape.chunk_tokens), max_model_len) * shape.token_bytes
    segment = most_bytes(config, shape, max_model_len, is_unfinished=True) + shape.checkpoint_bytes
    # A stack's new segments come before its old ones go. Later, the segment is staged on its way into blocks.
    stack = max(sizes.stack_numbers * shape.dtype.itemsize, max_model_len * shape.token_bytes // shape.layers)
    copy = min(segment, stack + STAGING_BYTES)
    attention = AttentionShape(shape.layers, shape.kv_heads, shape.group, shape.head_dim, shape.dtype)
    return MOST_RECORDING * recorded + chunk + segment + copy + scratch_bytes(config, attention, max_model_len, sizes)


def least_pool_tokens(config: CompressionConfig, shape: Shape) -> int:
    """Return the tokens that the block pool must hold, so that any request can reach its next boundary, or answer."""
    return max(shape.chunk_tokens, longest_wait(config) + (0 if config.compresses_answers else _SHORTEST_ANSWER))


def pool_bytes(
    config: CompressionConfig, shape: Shape, memory: int, working: int, block_size: int, max_model_len: int
) -> int:
    """Return what vLLM's KV cache `memory` leaves for its block pool, once compression has its `working` bytes."""
    least_tokens = min(least_pool_tokens(config, shape), max_model_len)
    least = (-(-least_tokens // block_size) + 2) * block_size * shape.token_bytes  # one block is never used
    if memory - working < least:
        can_shrink = least_pool_tokens(replace(config, min_tokens=0), shape) < least_tokens
        remedy = ", or lower min_tokens" if can_shrink else ""
        work = f", and compression needs {mebibytes(working)} to work in" if working else ""
        raise ValueError(
            f"vLLM has {mebibytes(memory)} for its KV cache. Its blocks need {mebibytes(least)} to hold "
            f"{least_tokens} tokens that are not yet compressed{work}. "
            f"Raise gpu_memory_utilization or kv_cache_memory_bytes{remedy}."
        )
    return memory - working


def segment_limit(settings: Settings, num_blocks: int, block_bytes: int) -> int:
    """Return how many of the pool's blocks `page_memory` allows for compressed segments."""
    ceiling = settings.page_memory
    return min(num_blocks - 1, int(num_blocks * ceiling) if isinstance(ceiling, float) else ceiling // block_bytes)


def mebibytes(count: int) -> str:
    return f"{count / 2**20:,.2f} MiB"
