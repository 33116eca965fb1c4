"""Running a method on the rows of a cache."""

from dataclasses import replace
from typing import Any

import torch

from kvcompress.compression.rehearsal.run import rehearse_row
from kvcompress.compression.row import Row
from kvcompress.compression.selecting import select_row
from kvcompress.hf.layer import CompressedLayer
from kvcompress.storage.history import History
from kvcompress.storage.pairs import Pairs


def compress_rows(rows: list[Row], due: list[int]) -> tuple[dict[int, list[Pairs]], History] | None:
    """What each layer's heads should hold, in row order, and the new history; or None if nothing need go."""
    oversized = [row for row in rows if row.index in due and row.oversized()]
    if not oversized:
        return None
    first = rows[0]
    _check_finite(first.layers, first.history)
    if first.method.needs:
        _check_none_empty(first.layers, first.history)

    shrink = rehearse_row if first.method.rehearses else select_row
    heads: dict[int, list[Pairs]] = {layer: [] for layer in first.heads}
    for row in rows:
        kept = shrink(row) if row in oversized else {}
        for layer, all_heads in row.heads.items():
            for head in all_heads:
                heads[layer].append(kept[layer, head] if (layer, head) in kept else row.pairs(layer, head))

    predictors = tuple(row.predictor for row in rows)
    compressed_at = tuple(row.tokens if row in oversized else row.compressed_at for row in rows)
    return heads, replace(first.history, predictors=predictors, compressed_at=compressed_at)


def _check_finite(layers: list[Any], history: History) -> None:
    for index, layer in enumerate(layers):
        if isinstance(layer, CompressedLayer) and layer.tail:
            for name, tensor in (("keys", layer.keys), ("values", layer.values)):
                finite = tensor[:, :, : layer.tail].sum((1, 3), dtype=torch.float32).isfinite()  # [B, T]
                if not (
                    finite
                    if history.attention_mask is None
                    else finite[history.attention_mask[:, layer.packed :].cpu()]
                ).all():
                    raise ValueError(
                        f"Layer {index} has non-finite {name} (NaN or infinity). Check the model's weights and inputs; "
                        "if float16 overflows, load it in bfloat16 or float32."
                    )


def _check_none_empty(layers: list[Any], history: History) -> None:
    """Queries would get 0 / 0 from an empty head."""
    for index, layer in enumerate(layers):
        if isinstance(layer, CompressedLayer) and not layer.tail and not layer.counts(history.attention_mask).all():
            raise ValueError(
                f"A crop has left a head of layer {index} with no pairs. Feed a token before compress(), "
                "or keep sinks above 0."
            )
