"""Our storage for one layer, behind the interface that transformers expects of a cache layer."""

from typing import Any

from torch import Tensor

from kvcompress.hf.compat import Layer
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.window import Window


class CompressedLayer(LayerStore, Layer):
    def __init__(self, window: Window | None = None) -> None:
        Layer.__init__(self)
        self.window = window
        self.is_sliding = window is not None  # transformers then asks this layer for the size of the sliding mask
        self.reset()

    def reset(self) -> None:
        LayerStore.__init__(self, self.window)
        self.is_initialized = False

    def lazy_initialization(self, keys: Tensor, values: Tensor) -> None:
        self.clear_tail(keys, values)
        self.is_initialized = True

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        self.is_initialized = True
        return self.append(keys, values)

    def get_seq_length(self) -> int:
        return self.seen

    def first_masked(self) -> int:
        # One mask serves all layers, so it cannot describe ragged heads: let it cover the new tokens alone.
        return self.packed if self.pages is None else self.seen

    def reorder_cache(self, rows: Tensor) -> None:
        self.reorder(rows.tolist(), rows)


def compressed_layers(layers: list[Any]) -> dict[int, CompressedLayer]:
    """Ours among a cache's layers, by index. The others are transformers' own."""
    return {index: layer for index, layer in enumerate(layers) if isinstance(layer, CompressedLayer)}
