"""The KV cache that users pass to a model."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NoReturn, Self

import torch
from torch import Tensor
from transformers import Cache, PreTrainedModel

from kvcompress.cache import rebuilding, saved
from kvcompress.cache.hf import compat, models
from kvcompress.cache.hf.host.profiles import check_profile
from kvcompress.cache.hf.indexer import ServesIndexers
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.cache.hooks import ENABLED, install_hooks
from kvcompress.cache.state import CacheState, HookedCache
from kvcompress.compression.config import CompressionConfig
from kvcompress.storage.offload import offloaded_bytes


class CompressedCache(ServesIndexers, Cache, HookedCache):
    """A KV cache that compresses itself at the end of the prefill, and again as more tokens come.

    Pass it as `past_key_values=` or `cache=`, to `generate()` or to a plain call of the model. A forward pass attends
    to all that the cache held when it began, plus its own tokens, and compression comes afterwards. A *KV entry* is one
    token's key and value in one KV head.

    To continue a cache, give `generate()` the cached tokens and at least one more. A call that is refused or
    interrupted leaves the cache as it was, or else the next call asks for a `reset()`. Each thread needs its own
    `copy.deepcopy(cache)`, which shares the model. Gradients reach the current pass's tokens, never cached ones.
    A pass with this cache runs uncompiled, so if you use `torch.compile`, compile before you make the cache.

    Args:
        model: The transformers model that will use the cache.
        config: How far and how to compress. The default is `memory="1/8"`. Unlike under `enable`, a short text is
            compressed too, unless the config has `min_tokens`.

    Example:
        cache = CompressedCache(model, CompressionConfig(memory="1/16"))
        output = model.generate(**inputs, past_key_values=cache, max_new_tokens=64)
        print(cache.nbytes)
    """

    state_class: ClassVar[type[CacheState]] = CacheState

    def __init__(self, model: PreTrainedModel, config: CompressionConfig | None = None) -> None:
        model = models.unwrap(model)
        config = CompressionConfig() if config is None else config
        self.state = self.state_class(model, config)
        check_profile(model, config)
        self._leases = install_hooks(model, model in ENABLED)  # a copy of the cache shares them
        super().__init__(layers=self.state.layers)

    @property
    def config(self) -> CompressionConfig:
        """The settings for the next compression."""
        return self.state.config

    @config.setter
    def config(self, config: CompressionConfig) -> None:
        check_profile(self.state.model, config)
        self.state.reconfigure(config)

    @property
    def nbytes(self) -> int:
        """The bytes that are really allocated on the model's device, bookkeeping and spare room included."""
        return self.state.nbytes

    @property
    def offloaded_bytes(self) -> int:
        """The bytes of the offloaded copy, in host memory or in its folder. They are not part of `nbytes`."""
        return offloaded_bytes(self.state.copies)

    def get_seq_length(self, layer_idx: int = 0) -> int:
        """Count the tokens seen, padding included, whether kept or not. It is the same for every `layer_idx`."""
        return self.state.history.seen

    def kept(self) -> Tensor:
        """Count the KV entries in each head, as `[layers, batch, kv_heads]`. A recurrent layer holds none."""
        history = self.state.history
        mask = None if history.attention_mask is None else history.attention_mask.cpu()
        heads = [_heads_in(layer) for layer in self.layers]
        most_heads = max(heads) or models.head_count(self.state.model)
        counts = torch.zeros(len(heads), history.batch_size, most_heads, dtype=torch.long, device="cpu")
        for index, (layer, count) in enumerate(zip(self.layers, heads, strict=True)):
            for seq in range(history.batch_size):
                if count and isinstance(layer, CompressedLayer):
                    oldest = layer.oldest(history.tokens_in(seq))
                    in_heads = layer.counts(seq, None if mask is None else mask[seq], oldest)
                    counts[index, seq, :count] = counts.new_tensor(in_heads)
                elif count:
                    counts[index, seq, :count] = len(self.positions(index, 0, seq))
        return counts

    def positions(self, layer: int, head: int, row: int = 0) -> Tensor:
        """Return the token position of each KV entry in one KV `head` of `layer`, for sequence `row` of the batch.

        Positions do not count padding. An entry that was merged from several has the position -1.
        """
        history = self.state.history
        self._check_head(layer, head, row)
        mask = history.mask_of(row)
        if isinstance(self.layers[layer], CompressedLayer):
            entries = self.layers[layer].head(row, head, mask)
            return entries.positions[entries.log_weights > -torch.inf].cpu()
        window = min(self.layers[layer].held, self.layers[layer].sliding_window - 1)
        held = window if mask is None else int(mask[-window:].sum())
        return torch.arange(history.tokens_in(row) - held, history.tokens_in(row), device="cpu")

    def taken_back(self, layer: int, head: int, row: int = 0) -> Tensor:
        """Return the token positions that a KV head now holds from the offloaded copy, besides its `positions`."""
        self._check_head(layer, head, row)
        answer = self.state.offloading.answer
        if answer is None or layer not in answer.stacks:
            return torch.empty(0, dtype=torch.long, device="cpu")
        return answer.stacks[layer].positions_in(layer, answer.sources[row], head).cpu()

    def _check_head(self, layer: int, head: int, row: int) -> None:
        exists = 0 <= layer < len(self.layers) and 0 <= head < _heads_in(self.layers[layer])
        if not exists or not 0 <= row < self.state.history.batch_size:
            raise IndexError(f"The cache holds no entries for layer {layer}, head {head}, row {row}. See cache.kept().")

    def compress(self) -> None:
        """Compress now, to the size that the config gives for the tokens seen."""
        self.state.check_usable()
        self.state.compress(list(range(self.state.history.batch_size)))

    def crop(self, tokens_to_remove: int) -> None:
        """Forget the last tokens, provided that no head has evicted any of them.

        `tokens_to_remove` is negative, as in transformers: `cache.crop(-3)` forgets three. With an offloaded copy any
        number can go, and the rest are compressed anew, if all the model's layers have full attention.
        """
        self.state.check_usable()
        rebuilding.crop(self.state, compat.tokens_to_crop(int(tokens_to_remove), self.state.history.seen))

    def reset(self) -> None:
        """Forget every token, and free their memory."""
        self.state.reset()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the cache to `path` as one safetensors file, atomically. It holds the prompt's token ids.

        It also holds any offloaded copy, which is about half as large as the full cache in 16 bits.
        Under tensor parallelism each process writes its own heads, and adds its rank to the name. `load` does the same.

        Example:
            cache.save("report.safetensors")
        """
        saved.save(self.state, Path(path))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], model: PreTrainedModel, config: CompressionConfig | None = None
    ) -> Self:
        """Read a saved cache.

        Args:
            path: A file written by `save`.
            model: The model that the cache was made with. Any other is refused.
            config: Replaces the saved config in later compressions. Pass it to use a profile, which is not saved.
                The file's offloaded copy goes where its `offload` says, or is not read if it has none. With no
                `config`, that copy goes to host memory.

        Example:
            cache = CompressedCache.load("report.safetensors", model)
        """
        cache, _ = saved.load(Path(path), model, config, cls)
        return cache

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = copy.copy(self)
        duplicate.state = self.state.copy()
        return duplicate

    def __copy__(self) -> Self:
        duplicate = type(self).__new__(type(self))
        duplicate.__dict__.update(self.__dict__)
        return duplicate

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            "A pickle of a CompressedCache would hold the whole model. "
            "Use cache.save(path) and CompressedCache.load(path, model), or copy.deepcopy(cache)."
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.config}, seen={self.get_seq_length()}, nbytes={self.nbytes})"

    # What transformers calls.

    @property
    def layers(self) -> list[Any]:
        return self.state.layers

    @layers.setter
    def layers(self, layers: list[Any]) -> None:
        if self.state.thread is not None:  # a saved cache would come back without them
            raise models.refusal(self.state.model, "it adds layers of its own to the cache")
        self.state.layers = layers

    @property
    def is_initialized(self) -> bool:
        return self.state.history.seen > 0

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return self.state.update(layer_idx, keys, values, *args, **kwargs)

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self.state.reorder(beam_idx)

    def batch_repeat_interleave(self, repeats: int) -> None:
        self.state.repeat(repeats)

    def batch_select_indices(self, indices: Tensor | Sequence[int]) -> None:
        self.state.reorder(torch.arange(self.state.history.batch_size, device="cpu")[torch.as_tensor(indices).cpu()])


def _heads_in(layer: Any) -> int:
    """Count the KV heads that hold entries. There are none in a recurrent layer, or before the first pass."""
    keys = getattr(layer, "keys", None)
    return 0 if keys is None or keys.ndim != 4 else keys.shape[1]
