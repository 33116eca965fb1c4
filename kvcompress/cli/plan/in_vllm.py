"""A conversation's bytes in vLLM, where only the layers of full attention are compressed.

vLLM gives out whole blocks from one pool. It sorts a hybrid's layers into groups of one kind and one size, and pads
the last group of each kind. A recurrent state takes one block's page, and blocks are made long enough for that.
"""

from collections import Counter
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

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
from kvcompress.integrations.vllm.sizes import most_blocks

_STOCK_BLOCK = 16  # tokens
_OUR_BLOCK = 32
_PADS_UP_TO = 1.5  # if no kind of layer is this many times as common as another, all are padded to the commonest


@dataclass(frozen=True)
class Pool:
    """How vLLM lays out a model's layers in its blocks."""

    block_size: int  # tokens
    block_bytes: int  # in all layers of a group
    token_bytes: int  # in the layers of full attention, their padding included
    windows: dict[int, int]  # by a window's size: the bytes of a token in such layers
    state_bytes: int  # of one request

    @classmethod
    def of(cls, text_config: Any, layers: list[CachedLayer], itemsize: int, least_block: int) -> "Pool":
        kinds = Counter((layer.window, layer.token_numbers * itemsize) for layer in layers if layer.heads)
        states = [_state_bytes(text_config, layer) for layer in layers if layer.is_recurrent]
        counts = [count for count in (*kinds.values(), len(states)) if count]
        group = max(counts) if max(counts) < _PADS_UP_TO * min(counts) else min(counts)
        by_window: Counter[int | None] = Counter()
        for (window, nbytes), count in kinds.items():
            by_window[window] += nbytes * _rounded_up(count, group)
        widest = max(nbytes for _, nbytes in kinds)
        block_size = _rounded_up(max(1, ceil(max(states, default=0) / widest)), least_block)
        windows = {window: nbytes for window, nbytes in by_window.items() if window is not None}
        page = block_size * widest
        return cls(block_size, group * page, by_window[None], windows, _rounded_up(len(states), group) * page)

    def footprint(self, name: str, tokens: int, buffered: int | None = None) -> Footprint:
        """Count the blocks of a text, of which the layers of full attention hold the `buffered` last tokens, or all.

        Those and a window may straddle one block more. A recurrent state is held twice as it moves to its next block.
        """
        whole = _rounded_up(tokens, self.block_size)
        held = self.state_bytes + (self.token_bytes * whole if buffered is None else 0)
        most = held + self.state_bytes
        for reach, nbytes in self.windows.items():
            held += nbytes * min(whole, _rounded_up(reach, self.block_size))
        for reach, nbytes in [*self.windows.items(), *([] if buffered is None else [(buffered, self.token_bytes)])]:
            most += nbytes * min(whole, _rounded_up(reach, self.block_size) + self.block_size)
        return Footprint(name, held, most)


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
    if may_compress(config, tokens):
        full = [layer for layer in layers if layer.heads and layer.window is None]
        shape = replace(scenario.shape(full[0], len(full)), checkpoint_bytes=_checkpoint_bytes(text_config, layers))
        segment = most_blocks(config, shape, tokens, pool.block_bytes) * pool.block_bytes
        blocks = pool.footprint(COMPRESSED, tokens, waiting_limit(config, tokens))
        ours = Footprint(COMPRESSED, blocks.held + segment, blocks.most + segment, scenario.working_bytes(shape))
    notes = compression_notes(scenario, ours, lambda length: pool.footprint(COMPRESSED, length).most)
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


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step
