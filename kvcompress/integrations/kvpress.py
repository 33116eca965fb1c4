"""Our methods as a press, for kvpress's pipeline and benchmarks of KV cache compression. Needs the extra `kvpress`."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from kvpress import BasePress

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.cache.hf.positions import placeholder_ids
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.profiles.profile import Profile
from kvcompress.coresets import Method
from kvcompress.experiments.comparison.counts import CompressionCounts
from kvcompress.experiments.comparison.sizes import share_of_16_bits

logger = logging.getLogger(__name__)


@dataclass
class KVCompressPress(BasePress):
    """Keeps the KV entries that a `CompressedCache` with `weighted=False` would, since kvpress's cache has no weights.

    The choice comes from a second prefill, so use this press to compare quality and not speed. Where KV heads differ in
    length, as with rehearsal, it masks entries as kvpress's own head-wise presses do, and frees no memory.

    kvpress's cache cannot hold codes either. Under `bits` or `memory`, the quantised entries are written back in the
    model's dtype. So the press shows what quantisation costs in quality, but quantisation frees no memory.
    Sliding-window layers are left as they are. There is no `offload`, because that cache can take nothing back.

    `press.counts` says how many contexts were compressed, and how small a `CompressedCache` of them is. It is logged
    after each context at INFO, and as a warning when the uncompressed ones number 1, 2, 4, 8 and so on.

    Args:
        compression_ratio: The share of the entries to evict. Give it or `memory`; with neither, that is "1/8".
        method, sinks, recent, seed, memory, bits, profile, min_tokens: As in `CompressionConfig`.

    Example:
        pipe(context, question=question, press=KVCompressPress(memory="1/16"))
    """

    compression_ratio: float | None = None
    method: str | Method = "rehearsal"
    sinks: int = 4
    recent: int = 32
    seed: int = 0
    memory: float | str | None = None
    bits: int | None = None
    profile: Profile | str | os.PathLike[str] | None = None
    min_tokens: int | None = None

    def __post_init__(self) -> None:
        if self.memory is not None and self.compression_ratio is None:
            self.compression_ratio = 0.0  # kvpress's wrappers do sums with it
        self.profile = self._config().profile  # a file is read once
        self.counts = CompressionCounts("contexts")

    def _config(self) -> CompressionConfig:
        if self.memory is not None and self.compression_ratio:
            raise ValueError("Both memory and compression_ratio were given. Give one.")
        return CompressionConfig(
            self.method,
            keep=None if self.memory is not None or self.compression_ratio is None else 1 - self.compression_ratio,
            memory=self.memory,
            bits=self.bits,
            sinks=self.sinks,
            recent=self.recent,
            weighted=False,
            min_tokens=self.min_tokens,
            seed=self.seed,
            profile=self.profile,
        )

    @contextmanager
    def __call__(self, model: Any) -> Iterator[None]:
        def after_pass(body: Any, args: Any, kwargs: dict[str, Any], output: Any) -> None:
            full = output.past_key_values
            if full is None or isinstance(full, CompressedCache):
                return
            ids = args[0] if args else kwargs.get("input_ids")
            mask = kwargs.get("attention_mask")
            if ids is None or (mask is not None and not mask.all()):
                raise ValueError("This press needs input_ids with no padding. Pass one context at a time.")
            is_prefill = full.get_seq_length() == ids.shape[1]
            if is_prefill:
                if any((ids == token).any() for token in placeholder_ids(model)):
                    raise ValueError("This press recomputes the context from its ids. Pass one with no image.")
                ours = prefill_prompt(model, CompressedCache(model, self._config()), ids)
                _press(model.get_decoder(), full, ours)
                self._count(ours)

        with model.base_model.register_forward_hook(after_pass, with_kwargs=True):
            yield

    def _count(self, cache: CompressedCache) -> None:
        lengths = cache.state.history.compressed_at
        self.counts.add(share_of_16_bits(cache) if length else None for length in lengths)
        is_due = not all(lengths) and self.counts.uncompressed.bit_count() == 1
        logger.log(logging.WARNING if is_due else logging.INFO, "So far, %s", str(self.counts))


def _press(decoder: Any, full: Any, ours: CompressedCache) -> None:
    """Make the full-attention layers of kvpress's `full` cache hold what `ours` do."""
    layers = [index for index, layer in ours.state.compressed_layers.items() if layer.window is None]
    if not layers:
        raise ValueError("This press leaves sliding layers alone, and the model has no others. Use a CompressedCache.")
    ragged = len(ours.kept()[layers].unique()) > 1
    if ragged and decoder.config._attn_implementation == "eager":
        raise ValueError("kvpress cannot mask heads under eager attention. Load the model with sdpa.")
    for index in layers:
        layer = full.layers[index]
        kept = _write_back(layer, ours.layers[index])
        if ragged:
            decoder.layers[index].self_attn.masked_key_indices = (~kept).nonzero(as_tuple=True)
        else:
            shape = (*kept.shape[:2], -1)
            layer.keys = layer.keys[kept].unflatten(0, shape)
            layer.values = layer.values[kept].unflatten(0, shape)


def _write_back(full_layer: Any, our_layer: Any) -> torch.Tensor:
    """Put each of our entries, dequantised, in its token's place. Returns those places as a mask `[B, H, T]`."""
    keys = full_layer.keys
    values = full_layer.values
    batch_size, heads, length, _ = keys.shape
    kept = torch.zeros(batch_size, heads, length, dtype=torch.bool, device=keys.device)
    for seq in range(batch_size):
        for head in range(heads):
            entries = our_layer.head(seq, head, None)
            if (entries.positions < 0).any():
                raise ValueError("This method merges entries, which kvpress cannot hold. Use one that keeps a subset.")
            keys[seq, head, entries.positions] = entries.keys.to(keys.dtype)
            values[seq, head, entries.positions] = entries.values.to(values.dtype)
            kept[seq, head, entries.positions] = True
    return kept
