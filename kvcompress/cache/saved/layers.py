"""One layer of a cache as named tensors, and back."""

from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.saved.format import BANK_COLUMNS, bank_name, require
from kvcompress.hf.compat import is_recurrent
from kvcompress.hf.indexer import IndexerKeys
from kvcompress.hf.layer import CompressedLayer, LatentLayer, SlidingLayer
from kvcompress.storage.history import History
from kvcompress.storage.pages import WIDTHS, Bank, Pages
from kvcompress.storage.pairs import MERGED
from kvcompress.storage.quantiser import UNROUNDED, Basis, packed_width


def layer_tensors(layer: Any) -> dict[str, Tensor]:
    found = {name: getattr(layer, name, None) for name in ("keys", "values")}
    if isinstance(layer, CompressedLayer):
        found = {name: getattr(layer, name)[:, :, : layer.tail].to(layer.dtype) for name in found}
        if layer.pages is not None:
            found |= _page_tensors(layer.pages)
        if layer.indexer is not None:
            found |= {"indexer.pooled": layer.indexer.pooled, "indexer.unfinished": layer.indexer.unfinished}
    if isinstance(layer, LatentLayer):  # its values are its keys
        found = {name: tensor for name, tensor in found.items() if "value" not in name}
    if is_recurrent(layer):
        found |= {f"conv.{slot}": state for slot, state in layer.conv_states.items()}
        found |= {f"recurrent.{slot}": state for slot, state in layer.recurrent_states.items()}
    return {name: tensor for name, tensor in found.items() if tensor is not None}


def _page_tensors(pages: Pages) -> dict[str, Tensor]:
    tensors = {"sources": pages.source_index}
    for bank in pages.banks:
        name = bank_name(bank.bits)
        tensors[f"{name}.lengths"] = torch.tensor(bank.lengths).view(-1, pages.heads)
        tensors |= {f"{name}.{column}": tensor for column, tensor in zip(BANK_COLUMNS, bank.columns, strict=True)}
    for name, basis in (("key_basis", pages.key_basis), ("value_basis", pages.value_basis)):
        if basis is not None:
            tensors |= {f"{name}.mean": basis.mean, f"{name}.scale": basis.scale}
    return tensors


def restore_layer(layer: Any, tensors: dict[str, Tensor], history: History, packed: int, heads: int) -> None:
    """Fill an empty layer. The last compression came after `packed` tokens."""
    if isinstance(layer, LatentLayer):
        tensors = tensors | {name.replace("key", "value"): x for name, x in tensors.items() if "key" in name}
    if isinstance(layer, CompressedLayer):
        _restore_compressed(layer, tensors, history, packed, heads)
        if layer.indexer is not None and "indexer.pooled" in tensors:
            _restore_indexer(layer.indexer, tensors, history)
    elif isinstance(layer, SlidingLayer):
        _restore_sliding(layer, tensors, history)
    if is_recurrent(layer):
        _restore_recurrent(layer, tensors, history)


def _restore_compressed(
    layer: CompressedLayer, tensors: dict[str, Tensor], history: History, packed: int, heads: int
) -> None:
    keys = tensors["keys"]
    values = tensors["values"]
    require(keys.ndim == values.ndim == 4 and keys.shape[:3] == values.shape[:3], "lengths of the tail")
    require(keys.shape[:2] == (history.rows, heads), "lengths of the batch")
    _require_finite_tail(keys, values, history)
    CompressedLayer.update(layer, keys, values)
    layer.packed = history.seen - layer.tail

    has_pages = "sources" in tensors or "packed.lengths" in tensors
    if layer.window is None or has_pages:
        require(layer.packed == packed and has_pages == (packed > 0), "lengths of the tail")
    else:
        require(min(history.seen, layer.window.size - 1) <= layer.tail <= history.seen, "lengths of a window")
    if has_pages:
        layer.pages = _pages(layer, tensors)


def _pages(layer: CompressedLayer, tensors: dict[str, Tensor]) -> Pages:
    index = tensors.get("sources", torch.arange(layer.rows, device=layer.keys.device)).int()
    sources = tuple(index.tolist())
    stored_rows = len(set(sources))
    require(len(sources) == layer.rows and set(sources) == set(range(stored_rows)), "lengths of the batch")
    banks = [_bank(layer, tensors, bits, stored_rows) for bits in WIDTHS if f"{bank_name(bits)}.lengths" in tensors]

    bases: list[Basis | None] = [None, None]
    if any(bank.bits != UNROUNDED for bank in banks):
        for side, (name, width) in enumerate(zip(("key_basis", "value_basis"), layer.widths, strict=True)):
            mean = tensors[f"{name}.mean"].half()
            scale = tensors[f"{name}.scale"].half()
            require(mean.shape == scale.shape == (stored_rows, layer.heads, width), "lengths of a basis")
            _require_finite(mean, scale)
            bases[side] = Basis(mean, scale)

    masked = [0] * (stored_rows * layer.heads)
    for bank in banks:
        for owner, log_weights in enumerate(bank.log_weights.cpu().split(bank.lengths)):
            masked[owner] += int(log_weights.isinf().sum())
    filled = tuple(bank for bank in banks if len(bank.positions))
    return Pages(layer.heads, *layer.widths, filled, bases[0], bases[1], tuple(masked), sources, index)


def _bank(layer: CompressedLayer, tensors: dict[str, Tensor], bits: int, stored_rows: int) -> Bank:
    """The kernels check no bounds, so every shape and dtype is checked here."""
    name = bank_name(bits)
    lengths = tensors[f"{name}.lengths"]
    require(lengths.shape == (stored_rows, layer.heads) and lengths.min() >= 0, "lengths of the heads")
    total = int(lengths.sum())
    if bits == UNROUNDED:
        tensors = tensors | {f"{name}.steps": layer.keys.new_empty(total, 0, dtype=torch.float16)}
        widths = [*layer.widths, 0]
        dtypes = [layer.dtype, layer.dtype, torch.float16, torch.float32]
    else:
        widths = [*(packed_width(width, bits) for width in layer.widths), 2]
        dtypes = [torch.uint8, torch.uint8, torch.float16, torch.float16]
    columns = [tensors[f"{name}.{column}"] for column in BANK_COLUMNS]
    keys, values, steps, log_weights, positions = columns
    shapes = [*((total, width) for width in widths), (total,), (total,)]
    require([column.shape for column in columns] == shapes, "lengths of the pairs")
    require([column.dtype for column in columns[:4]] == dtypes, "types of the pairs")
    require(positions.dtype in (torch.int16, torch.int32), "types of the pairs")
    require(((positions >= MERGED) & (positions.long() < layer.packed)).all(), "positions")
    _require_finite(keys, values, steps, log_weights.clamp(min=0))  # a log-weight of -inf masks its pair
    return Bank.of(bits, columns, lengths.flatten().tolist())


def _restore_indexer(indexer: IndexerKeys, tensors: dict[str, Tensor], history: History) -> None:
    pooled = tensors["indexer.pooled"]
    unfinished = tensors.get("indexer.unfinished")
    parts = [pooled] if unfinished is None else [pooled, unfinished]
    require(all(part.ndim == 3 and len(part) == history.rows for part in parts), "lengths of the batch")
    _require_finite(*parts)
    indexer.restore(pooled, unfinished, history.seen)
    require(pooled.shape[1] * indexer.group_size >= history.seen, "lengths of an indexer's keys")


def _restore_sliding(layer: SlidingLayer, tensors: dict[str, Tensor], history: History) -> None:
    keys = tensors["keys"]
    values = tensors["values"]
    require(keys.ndim == values.ndim == 4 and len(keys) == len(values) == history.rows, "lengths of the batch")
    require(keys.shape[2] == values.shape[2] >= min(history.seen, layer.sliding_window - 1), "lengths of a window")
    _require_finite_tail(keys, values, history)
    layer.update(keys, values)
    layer.cumulative_length = history.seen


def _restore_recurrent(layer: Any, tensors: dict[str, Tensor], history: History) -> None:
    states = {name: tensor for name, tensor in tensors.items() if name.startswith(("conv.", "recurrent."))}
    require(states, "recurrent state")
    require(all(len(state) == history.rows for state in states.values()), "lengths of the batch")
    _require_finite(*states.values())
    for slot in layer.conv_states:
        if f"conv.{slot}" in states:
            layer.update_conv_state(states[f"conv.{slot}"], slot)
        if f"recurrent.{slot}" in states:
            layer.update_recurrent_state(states[f"recurrent.{slot}"], slot)
    layer.cumulative_length_linear.fill_(history.seen)


def _require_finite_tail(keys: Tensor, values: Tensor, history: History) -> None:
    """For the pairs `[B, H, T, D]` of the last T tokens. Padding may hold anything."""
    require(keys.shape[2] <= history.seen, "lengths of the tail")
    if history.attention_mask is not None:
        is_token = history.attention_mask[:, history.seen - keys.shape[2] :].to(keys.device)
        keys = keys.transpose(1, 2)[is_token]
        values = values.transpose(1, 2)[is_token]
    _require_finite(keys, values)


def _require_finite(*tensors: Tensor) -> None:
    require(all(tensor.isfinite().all() for tensor in tensors), "numbers: some are not finite")
