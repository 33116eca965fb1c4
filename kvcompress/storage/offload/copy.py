"""One sequence's offloaded copy."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from kvcompress.checks import parse_size
from kvcompress.storage.history import BLOCK_TOKENS
from kvcompress.storage.offload.layer import MISFIT, LayerCopy
from kvcompress.storage.offload.places import OffloadError, Place, default_limit, parse_offload
from kvcompress.storage.offload.slabs import joined
from kvcompress.storage.offload.transfer import Transfer, fetch_span


@dataclass(
    frozen=True, eq=False, slots=True
)  # with no `__dict__`, what counts or clones a cache's tensors passes it by
class OffloadedCopy:
    """The keys and values of a sequence's first `tokens` tokens, by position. It never changes.

    A copy that is made from another shares its blocks, whose memory or file goes with their last user. Whatever writes
    or reads a copy may raise `OffloadError`.
    """

    place: Place
    layers: Mapping[int, LayerCopy]
    tokens: int

    @classmethod
    def empty(cls, offload: str | os.PathLike[str], limit: int | str | None = None) -> Self:
        """Start a copy. The arguments are a config's `offload` and `offload_limit`."""
        name = parse_offload(offload)
        return cls(Place(name, default_limit(name) if limit is None else parse_size(limit, "offload_limit")), {}, 0)

    @property
    def nbytes(self) -> int:
        """The bytes of its own tokens. `offloaded_bytes` counts all that it keeps alive."""
        return sum(layer.nbytes for layer in self.layers.values())

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def extended(self, new: Mapping[int, tuple[Tensor, Tensor | None]]) -> Self:
        """Add the same tokens to every layer: keys `[H, t, Dk]`, and values `[H, t, Dv]` or, under MLA, None."""
        counts = {keys.shape[1] for keys, _ in new.values()}
        if len(counts) != 1 or (self.tokens and new.keys() != self.layers.keys()):
            raise ValueError("Every layer of a copy must get the same tokens.")
        layers = {}
        for index, (keys, values) in new.items():
            tokens = (keys if values is None else torch.cat([keys, values], -1)).detach()
            nothing = torch.empty(len(tokens), 0, tokens.shape[2], dtype=tokens.dtype, device="cpu")
            layer = self.layers[index] if self.tokens else LayerCopy((), nothing, keys.shape[2])
            layers[index] = layer.extended(tokens, self.place)
        return replace(self, layers=layers, tokens=self.tokens + counts.pop())

    def cropped(self, tokens: int) -> Self:
        """Return the first `tokens` tokens."""
        return self if tokens >= self.tokens else self.part(0, tokens)

    def part(self, start: int, end: int) -> Self:
        """Return the tokens from `start`, where a block begins, up to `end`. Their positions start again at 0."""
        if start % BLOCK_TOKENS or not 0 <= start <= end <= self.tokens:
            raise ValueError(f"A copy of {self.tokens} tokens has no part from {start} to {end}.")
        layers = {index: layer.part(start, end, self.place) for index, layer in self.layers.items()}
        return replace(self, layers=layers, tokens=end - start)

    def joined(self, parts: Iterable[Self]) -> Self:
        """Return this copy followed by `parts`. All but the last must be whole blocks, of which none is moved."""
        filled = [part for part in (self, *parts) if part.tokens]
        if not filled:
            return self
        *earlier, last = filled
        if any(part.tokens % BLOCK_TOKENS or part.layers.keys() != last.layers.keys() for part in earlier):
            raise OffloadError(MISFIT)
        layers = {
            index: replace(layer, runs=joined(run for part in filled for run in part.layers[index].runs))
            for index, layer in last.layers.items()
        }
        return replace(self, layers=layers, tokens=sum(part.tokens for part in filled))

    def tensors(self) -> dict[str, Tensor]:
        """Return it as tensors on the CPU, for a file. `storage/saved/` specifies them."""
        return {f"{index}.{name}": x for index, layer in self.layers.items() for name, x in layer.tensors().items()}

    def extended_from(self, parts: Sequence[Mapping[str, Tensor]]) -> Self:
        """Add what `tensors` gave for the parts that follow this copy. They are stored in this copy's place."""
        if not parts:
            return self
        indices = list(self.layers) if self.tokens else _layers_named(parts[0])
        layers = {
            index: LayerCopy.restored(
                self.layers[index] if self.tokens else None, [_of_layer(index, part) for part in parts], self.place
            )
            for index in indices
        }
        counts = {layer.tokens for layer in layers.values()}
        if len(counts) != 1:
            raise OffloadError(MISFIT)
        return replace(self, layers=layers, tokens=counts.pop())

    def fetch(self, layer: int, device: torch.device, start: int = 0) -> Transfer:
        """Start moving a layer's tokens to the device, from the beginning of the block that holds `start`."""
        return Transfer(self.layers[layer], torch.device(device), start)

    def span(
        self, layers: Sequence[int], start: int, end: int, device: torch.device, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """Return the keys and the values of a few tokens in alike layers, each `[len(layers) * H, end - start, D]`."""
        if not 0 <= start < end <= self.tokens:
            raise ValueError(f"A copy of {self.tokens} tokens has no span from {start} to {end}.")
        chosen = [self.layers[index] for index in layers]
        tokens = fetch_span(chosen, start, end, torch.device(device), dtype)
        return chosen[0].keys_and_values(lambda channels: tokens[..., channels])


def _layers_named(tensors: Mapping[str, Tensor]) -> list[int]:
    return sorted({int(index) for name in tensors if (index := name.partition(".")[0]).isdecimal()})


def _of_layer(index: int, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensors[key] for name in ("blocks", "keys", "values") if (key := f"{index}.{name}") in tensors}


def offloaded_bytes(copies: Iterable[OffloadedCopy] | None) -> int:
    """Count the bytes that these copies hold, with their spare room. What they share counts once."""
    layers = [layer for copy in copies or () for layer in copy.layers.values()]
    held = [layer.exact for layer in layers], [run.slab for layer in layers for run in layer.runs]
    return sum({id(part): part.nbytes for parts in held for part in parts}.values())
