"""How many bytes pages can take, known before any are made. All sizes are those of one rank."""

from dataclasses import dataclass

import torch

from kvcompress.compression.budget import SINK_BITS
from kvcompress.compression.config import CompressionConfig, target_size
from kvcompress.compression.queries import LAST, SAMPLE
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.stops import CHUNK, Stop, longest_span
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import entry_bytes, seq_bytes

_HISTORY_BYTES = 8  # for each token: its id and its surprisal
_UNFINISHED = 1.5  # times its budget: the most that a text takes while it is read
_WORKING_COPIES = 6  # of a span's pairs, while it is compressed


@dataclass(frozen=True)
class Shape:
    """Of the model's attention, in one rank."""

    layers: int
    heads: int  # key-value heads
    group: int  # query heads for each of them
    width: int
    dtype: torch.dtype
    ranks: int = 1

    @property
    def token_bytes(self) -> int:
        """What one token takes in vLLM's blocks."""
        return self.layers * self.heads * 2 * self.width * self.dtype.itemsize


def bytes_to_reach(config: CompressionConfig, shape: Shape, stop: Stop) -> int:
    """What a request reserves for a stop: its pages there, and what its span notes on the way."""
    queries = shape.layers * (LAST if stop.is_in_answer else SAMPLE)
    hidden_states = 0 if stop.is_in_answer else CHUNK
    noted = (queries + hidden_states) * shape.heads * shape.group * shape.width * shape.dtype.itemsize
    return most_bytes(config, shape, stop.goal, is_unfinished=stop.tokens < stop.goal) + noted


def bytes_to_read(config: CompressionConfig, shape: Shape, tokens: int) -> int:
    """The most that a text of this length reserves for any of its stops."""
    return bytes_to_reach(config, shape, Stop(min(tokens, CHUNK), tokens))


def most_bytes(config: CompressionConfig, shape: Shape, tokens: int, is_unfinished: bool = False) -> int:
    """A bound on the pages and history of a text of `tokens`: at its end, or on the way there if it `is_unfinished`.

    The ranks share one budget, and any of them may win most of it.
    """

    def cost(entries: int, bits: int) -> int:
        return entries * entry_bytes(bits, shape.width, shape.width, shape.dtype, tokens)

    heads = shape.layers * shape.heads
    chosen = heads * shape.ranks if config.heads is None else len(list(config.heads))
    spared = 0 if config.heads is None else cost(min(heads, heads * shape.ranks - chosen) * tokens, UNQUANTISED)
    if config.memory is None:
        entries = cost(chosen * target_size(config, tokens), SINK_BITS if config.bits else UNQUANTISED) + spared
    else:
        stock = heads * shape.ranks * tokens * 2 * shape.width * 2
        budget = config.memory_bytes or int(stock * (config.memory_share or 1))
        protected = cost(heads * max(1, config.sinks + config.recent), SINK_BITS)
        entries = max(budget, protected + spared)

    predictor = (heads * (2 * shape.width + 1) + shape.layers) * 4
    bookkeeping = shape.layers * seq_bytes(shape.heads, shape.width, shape.width) + predictor + tokens * _HISTORY_BYTES
    if is_unfinished and config.quantises:
        entries = int(entries * _UNFINISHED)
        bookkeeping += heads * 2 * shape.width**2 * 2  # the matrices that steer the rounding of keys and of values
        bookkeeping += heads * (tokens + 1)  # the first chunks' peak attention
    return min(entries, cost(heads * tokens, UNQUANTISED)) + bookkeeping


def working_bytes(config: CompressionConfig, shape: Shape, longest: int) -> int:
    """An estimate of what one compression needs besides its pages, for a text of `longest` tokens."""
    return _WORKING_COPIES * longest_span(config) * shape.token_bytes + most_bytes(config, shape, longest)


def page_limit(settings: Settings, shape: Shape, memory: int, block_size: int) -> int:
    """The pages' part of vLLM's cache `memory`. The rest is its pool of blocks, which must hold a whole span."""
    least_tokens = (-(-longest_span(settings.config) // block_size) + 2) * block_size  # one block is never used
    most = memory - least_tokens * shape.token_bytes
    is_share = isinstance(settings.page_memory, float)
    limit = min(most, int(memory * settings.page_memory)) if is_share else int(settings.page_memory)
    if not 0 < limit <= most:
        for_segment = "the pages need some too" if is_share else f"page_memory asks for {mebibytes(limit)} more"
        raise ValueError(
            f"vLLM has {mebibytes(memory)} for its cache. Its blocks need {mebibytes(memory - most)} to read "
            f"{least_tokens} tokens at once, and {for_segment}. Raise gpu_memory_utilization or kv_cache_memory_bytes."
        )
    return limit


def mebibytes(count: int) -> str:
    return f"{count / 2**20:,.2f} MiB"
