"""Running a model's recurrent layers in a forward pass of our own, from states that belong to no request.

Given no metadata, vLLM's recurrent layers skip their recurrence without a word, and every later layer then gets wrong
queries. So we describe the pass to them as a prefill of one request, and lend them a pool with a single usable block.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from vllm.config import VllmConfig, set_current_vllm_config
from vllm.v1.attention.backend import CommonAttentionMetadata

from kvcompress.storage.tensors import upload

_BLOCK = 1  # the kernels skip block 0, which stands for padding


class Recurrence:
    def __init__(self, layers: Mapping[str, Any], runner: Any, vllm_config: VllmConfig) -> None:
        """`layers` are by vLLM's name, and have their blocks already."""
        self._layers = layers
        self._device = runner.device
        self._table = torch.full((1, 1 + vllm_config.num_speculative_tokens), _BLOCK, dtype=torch.int32)
        self._table = self._table.to(self._device)

        # The runner's own builders are bound to its batch. And under prefix caching, they have states copied elsewhere.
        config = copy.copy(vllm_config)
        config.cache_config = copy.copy(config.cache_config)
        config.cache_config.enable_prefix_caching = False
        self._builders: dict[tuple[type, Any], tuple[Any, list[str]]] = {}
        for group in (group for groups in runner.attn_groups for group in groups if group.layer_names[0] in layers):
            kind = (group.backend.get_builder_cls(), group.kv_cache_spec)
            if kind not in self._builders:
                with set_current_vllm_config(vllm_config):
                    self._builders[kind] = kind[0](group.kv_cache_spec, group.layer_names, config, self._device), []
            self._builders[kind][1].extend(group.layer_names)

    @contextmanager
    def continuing(self, states: Sequence[Sequence[Tensor]], seen: int, count: int) -> Iterator[dict[str, Any]]:
        """Yield each layer's metadata for `count` tokens that follow `seen` others, after which it had these `states`.

        The states are left as they are. If no token was seen, there need be none.
        """
        pools = [layer.kv_cache for layer in self._layers.values()]
        try:
            for place, layer in enumerate(self._layers.values()):
                layer.kv_cache = tuple(map(_small_pool, layer.kv_cache))
                for pool, state in zip(layer.kv_cache, states[place] if seen else (), strict=False):
                    pool[_BLOCK:] = state
            yield self._metadata(seen, count) if pools else {}
        finally:
            for layer, own in zip(self._layers.values(), pools, strict=True):
                layer.kv_cache = own

    def _metadata(self, seen: int, count: int) -> dict[str, Any]:
        starts = np.array([0, count], np.int32)
        lengths = np.array([seen + count], np.int32)
        common = CommonAttentionMetadata(
            query_start_loc=upload(starts, self._device),
            query_start_loc_cpu=torch.from_numpy(starts),
            seq_lens=upload(lengths, self._device),
            seq_lens_cpu_upper_bound=torch.from_numpy(lengths),
            num_reqs=1,
            num_actual_tokens=count,
            max_query_len=count,
            max_seq_len=seen + count,
            block_table_tensor=self._table,
            slot_mapping=torch.full((count,), -1, device=self._device),
            is_prefilling=torch.ones(1, dtype=torch.bool, device="cpu"),
        )
        by_layer: dict[str, Any] = {}
        for builder, names in self._builders.values():
            by_layer |= dict.fromkeys(names, builder.build(0, common))
        return by_layer


def _small_pool(pool: Tensor) -> Tensor:
    """It has the real pool's strides, because a GPU's kernels are compiled for those."""
    return pool.new_empty_strided((_BLOCK + 1, *pool.shape[1:]), pool.stride()).zero_()
