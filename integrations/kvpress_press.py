"""Our subset methods as a press, to enter kvpress's pipeline and benchmarks. Needs the extra `kvpress`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from kvpress import BasePress

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation import prefill
from kvcompress.coresets import Method


@dataclass
class KVCompressPress(BasePress):
    """Keeps the pairs that a `CompressedCache` with `weighted=False` would, since kvpress's cache has no weights.

    The choice comes from a second prefill, so this press compares quality and not speed. Where heads differ in length,
    as with rehearsal, it masks pairs as kvpress's own head-wise presses do, and frees no memory.
    """

    compression_ratio: float = 0.0
    method: str | Method = "rehearsal"
    sinks: int = 4
    recent: int = 32
    seed: int = 0

    def __post_init__(self) -> None:
        self._config()

    def _config(self) -> CompressionConfig:
        keep = 1 - self.compression_ratio
        return CompressionConfig(
            self.method, keep, sinks=self.sinks, recent=self.recent, weighted=False, seed=self.seed
        )

    @contextmanager
    def __call__(self, model: Any) -> Iterator[None]:
        def after_pass(body: Any, args: Any, kwargs: dict[str, Any], output: Any) -> None:
            ids, stock = args[0] if args else kwargs.get("input_ids"), output.past_key_values
            if ids is None or not (kwargs.get("attention_mask") is None or kwargs["attention_mask"].all()):
                raise ValueError("This press needs input_ids with no padding. Pass one context at a time.")
            if stock is not None and not isinstance(stock, CompressedCache) and stock.get_seq_length() == ids.shape[1]:
                _press(body, stock, prefill(model, CompressedCache(model, self._config()), ids))

        with model.base_model.register_forward_hook(after_pass, with_kwargs=True):
            yield


def _press(body: Any, stock: Any, ours: CompressedCache) -> None:
    layers = list(ours.state.compressed_layers)
    ragged = len(ours.kept()[layers].unique()) > 1
    if ragged and body.config._attn_implementation == "eager":
        raise ValueError("kvpress cannot mask heads under eager attention. Load the model with sdpa.")
    for index in layers:
        layer = stock.layers[index]
        rows, heads, length, _ = layer.keys.shape
        kept = torch.zeros(rows, heads, length, dtype=torch.bool, device=layer.keys.device)
        for row in range(rows):
            for head in range(heads):
                kept[row, head, ours.positions(index, head, row)] = True
        if ragged:
            body.layers[index].self_attn.masked_key_indices = (~kept).nonzero(as_tuple=True)
        else:
            layer.keys, layer.values = (x[kept].unflatten(0, (rows, heads, -1)) for x in (layer.keys, layer.values))
