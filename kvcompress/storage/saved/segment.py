"""A layer's pages as named tensors, and back. The kernels check no bounds, so every shape and dtype is checked here."""

from collections.abc import Mapping

import torch
from torch import Tensor

from kvcompress.storage.entries import MERGED
from kvcompress.storage.packing import packed_width
from kvcompress.storage.quantiser import UNROUNDED, Basis
from kvcompress.storage.saved.format import prefixed, require, require_finite, under
from kvcompress.storage.segment import WIDTHS, Bank, Pages

_COLUMNS = ("keys", "values", "steps", "log_weights", "positions")


def page_tensors(pages: Pages) -> dict[str, Tensor]:
    tensors = {"sources": pages.source_index}
    for bank in pages.banks:
        columns = dict(zip(_COLUMNS, bank.columns, strict=True))
        lengths = torch.tensor(bank.lengths).view(-1, pages.heads)
        tensors |= prefixed(_bank_name(bank.bits), columns | {"lengths": lengths})
    for name, basis in (("key_basis", pages.key_basis), ("value_basis", pages.value_basis)):
        if basis is not None:
            tensors |= prefixed(name, {"mean": basis.mean, "scale": basis.scale})
    return tensors


def read_pages(tensors: Mapping[str, Tensor], packed: int) -> Pages | None:
    """From all of a layer's tensors. The pages stand for `packed` tokens, and must match the tail that follows them."""
    if "sources" not in tensors and "packed.lengths" not in tensors:  # format 1 has no sources
        return None
    rows, heads, _, key_width = tensors["keys"].shape
    widths = key_width, tensors["values"].shape[3]
    index = tensors.get("sources", torch.arange(rows, device="cpu")).int()
    sources = tuple(index.tolist())
    owners = len(set(sources)), heads
    require(len(sources) == rows and set(sources) == set(range(owners[0])), "lengths of the batch")

    by_bits = {bits: under(_bank_name(bits), tensors) for bits in WIDTHS}
    banks = [_bank(found, bits, owners, widths, tensors["keys"].dtype) for bits, found in by_bits.items() if found]
    for bank in banks:
        require(((bank.positions >= MERGED) & (bank.positions.long() < packed)).all(), "positions")

    key_basis = value_basis = None
    if any(bank.bits != UNROUNDED for bank in banks):
        key_basis = _basis(under("key_basis", tensors), (*owners, widths[0]))
        value_basis = _basis(under("value_basis", tensors), (*owners, widths[1]))
    filled = tuple(bank for bank in banks if len(bank.positions))
    return Pages(heads, *widths, filled, key_basis, value_basis, _masked(banks, owners[0] * heads), sources, index)


def _bank_name(bits: int) -> str:
    """Format 1 had only the unrounded bank, `packed`."""
    return "packed" if bits == UNROUNDED else f"packed{bits}"


def _bank(
    tensors: dict[str, Tensor], bits: int, owners: tuple[int, int], widths: tuple[int, int], dtype: torch.dtype
) -> Bank:
    lengths = tensors["lengths"]
    require(lengths.shape == owners and lengths.min() >= 0, "lengths of the heads")
    total = int(lengths.sum())
    if bits == UNROUNDED:
        tensors = tensors | {"steps": lengths.new_empty(total, 0, dtype=torch.float16)}
        column_widths = [*widths, 0]
        dtypes = [dtype, dtype, torch.float16, torch.float32]
    else:
        column_widths = [*(packed_width(width, bits) for width in widths), 2]
        dtypes = [torch.uint8, torch.uint8, torch.float16, torch.float16]
    columns = [tensors[name] for name in _COLUMNS]
    keys, values, steps, log_weights, positions = columns
    shapes = [*((total, width) for width in column_widths), (total,), (total,)]
    require([column.shape for column in columns] == shapes, "lengths of the pairs")
    require([column.dtype for column in columns[:4]] == dtypes, "types of the pairs")
    require(positions.dtype in (torch.int16, torch.int32), "types of the pairs")
    require_finite(keys, values, steps, log_weights.clamp(min=0))  # a log-weight of -inf masks its pair
    return Bank.of(bits, columns, lengths.flatten().tolist())


def _basis(tensors: Mapping[str, Tensor], shape: tuple[int, ...]) -> Basis:
    mean = tensors["mean"].half()
    scale = tensors["scale"].half()
    require(mean.shape == scale.shape == shape, "lengths of a basis")
    require_finite(mean, scale)
    return Basis(mean, scale)


def _masked(banks: list[Bank], owners: int) -> tuple[int, ...]:
    counts = [0] * owners
    for bank in banks:
        for owner, log_weights in enumerate(bank.log_weights.split(bank.lengths)):
            counts[owner] += int(log_weights.isinf().sum())
    return tuple(counts)
