"""A conversation's bytes in vLLM, where only the layers of full attention are compressed.

vLLM gives out whole blocks from one pool. It sorts a hybrid's layers into groups of one kind and one size, and pads
the last group of each kind. A block has one page for each layer of a group, and all pages have one size. So a
narrower layer's blocks hold more tokens, and all blocks are made long enough for a page to hold a recurrent state.
"""

from collections import Counter
from dataclasses import dataclass, replace
from math import ceil, lcm
from typing import Any, NamedTuple

from kvcompress.cli.plan.footprints import (
    COMPRESSED,
    FP8,
    FULL,
    CachedLayer,
    Footprint,
    HostPlan,
    Scenario,
    compression_notes,
)
from kvcompress.compression.config import may_compress
from kvcompress.integrations.vllm.boundaries import waiting_limit
from kvcompress.integrations.vllm.sizes import check_floor, engine_work_sizes, most_blocks

_STOCK_BLOCK = 16  # tokens
_OUR_BLOCK = 32
_DELTA_NET_BLOCK = 64  # on a GPU, Qwen's recurrent layers can export a state only at multiples of this
_PADS_UP_TO = 1.5  # if no kind of layer is this many times as common as another, all are padded to the commonest


class Attention(NamedTuple):
    """The groups of all attention layers of one kind."""

    groups: int
    block_size: int  # tokens
    window: int | None

    def blocks(self, tokens: int, last: int | None = None, straddling: bool = False) -> int:
        """Count the blocks of a text, or of its `last` tokens, which may be `straddling` one more."""
        whole = ceil(tokens / self.block_size)
        return self.groups * (whole if last is None else min(whole, ceil(last / self.block_size) + straddling))


@dataclass(frozen=True)
class Pool:
    """How vLLM lays out a model's layers in its blocks."""

    block_bytes: int
    attention: list[Attention]
    recurrent_groups: int

    @classmethod
    def of(cls, text_config: Any, layers: list[CachedLayer], itemsize: int, least_block: int) -> "Pool":
        kinds = Counter((layer.window, layer.token_numbers * itemsize) for layer in layers if layer.heads)
        states = [_state_bytes(text_config, layer) for layer in layers if layer.is_recurrent]
        counts = [count for count in (*kinds.values(), len(states)) if count]
        group = max(counts) if max(counts) < _PADS_UP_TO * min(counts) else min(counts)
        widest = max(nbytes for _, nbytes in kinds)
        if states and text_config.model_type.startswith(("qwen3_5", "qwen3_next")):
            least_block = lcm(least_block, _DELTA_NET_BLOCK)
        block_size = least_block * max(1, ceil(max(states, default=0) / (widest * least_block)))
        attention = [
            Attention(ceil(count / group), block_size * (1 if widest % nbytes else widest // nbytes), window)
            for (window, nbytes), count in kinds.items()
        ]
        return cls(group * block_size * widest, attention, ceil(len(states) / group))

    def footprint(self, name: str, tokens: int, buffered: int | None = None) -> Footprint:
        """Count a request's blocks. If it is compressed, full attention holds at most its `buffered` last tokens."""
        held = self.recurrent_groups
        most = 2 * held  # a state is copied as its text enters a new block
        for kind in self.attention:
            if kind.window is not None or buffered is None:
                held += kind.blocks(tokens, kind.window)
            most += kind.blocks(tokens, kind.window or buffered, straddling=True)
        return Footprint(name, held * self.block_bytes, most * self.block_bytes)


def in_vllm(scenario: Scenario) -> HostPlan:
    """The engine's `max_model_len` is taken to be a conversation's length, so a longer window is full attention."""
    text_config, config, tokens = scenario.text_config, scenario.config, scenario.tokens
    layers = [replace(layer, window=None) if (layer.window or 0) >= tokens else layer for layer in scenario.layers]
    stock = [
        Pool.of(text_config, layers, itemsize, _STOCK_BLOCK).footprint(name, tokens)
        for name, itemsize in ((FULL, 2), (FP8, 1))
    ]
    pool = Pool.of(text_config, layers, 2, _OUR_BLOCK)
    ours = pool.footprint(COMPRESSED, tokens)
    full = [layer for layer in layers if layer.heads and layer.window is None]
    shape = replace(scenario.shape(full[0], len(full)), checkpoint_bytes=_checkpoint_bytes(text_config, layers))
    try:
        check_floor(config, shape, tokens if may_compress(config, tokens) else 0)
    except ValueError as error:
        return HostPlan(refusal=str(error))
    if may_compress(config, tokens):
        first = scenario.first_compressed
        segment, first_segment = (
            most_blocks(config, shape, length, pool.block_bytes) * pool.block_bytes for length in (tokens, first)
        )
        first_peak = pool.footprint(COMPRESSED, first).most + first_segment
        blocks = pool.footprint(COMPRESSED, tokens, waiting_limit(config, tokens))
        working = scenario.working_bytes(shape, engine_work_sizes(scenario.sizes))
        ours = Footprint(COMPRESSED, blocks.held + segment, max(blocks.most + segment, first_peak), working)
    notes = compression_notes(scenario, ours)
    return HostPlan(
        (*stock, ours), (*notes, "vLLM itself must have this architecture too, which a config does not tell.")
    )


def _checkpoint_bytes(text_config: Any, layers: list[CachedLayer]) -> int:
    """Count the copy of the windows and recurrent states that goes with a segment, so that a request can resume."""
    windows = sum(2 * layer.token_numbers * (layer.window - 1) for layer in layers if layer.window is not None)
    return windows + sum(_state_bytes(text_config, layer) for layer in layers)


def _state_bytes(text_config: Any, layer: CachedLayer) -> int:
    """vLLM keeps one column less of a convolution than transformers, and a state in 16 bits unless a model objects."""
    default = "float32" if text_config.model_type == "nemotron_h" else None
    dtype = getattr(text_config, "mamba_ssm_dtype", None) or getattr(text_config, "mamba_ssm_cache_dtype", default)
    convolutions = sum(each[..., 1:].numel() for each in layer.convolutions)
    return 2 * convolutions + (4 if dtype == "float32" else 2) * sum(each.numel() for each in layer.states)
