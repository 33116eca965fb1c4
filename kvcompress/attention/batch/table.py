"""Where each request's pages are, as numbers and addresses that a kernel can read.

The table is allocated once, so its own address never changes, and a CUDA graph that has captured it stays valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kvcompress.storage.quantiser import UNROUNDED
from kvcompress.storage.segment import WIDTHS, Bank, Pages

NO_PAGES = 0  # a seat that always stays empty
_ALIGNMENT = 16  # bytes, of a bank's keys and values


class Header(NamedTuple):
    """A row of `PagedLayer.headers`. An empty seat's is all zeros."""

    rounded_banks: int = 0
    all_banks: int = 0  # the unrounded one, if there is any, comes last
    longest_rounded: int = 0  # the most rounded pairs in a head
    longest_unrounded: int = 0
    key_mean: int = 0  # the address of [H, D] float16, if any bank is rounded
    key_scale: int = 0
    value_mean: int = 0
    value_scale: int = 0


class BankRow(NamedTuple):
    """A row of `PagedLayer.banks`: two numbers, then the addresses of a `Bank`'s tensors."""

    bits: int = 0
    position_bytes: int = 0
    keys: int = 0  # in the blocks' dtype if `bits` is UNROUNDED
    values: int = 0
    steps: int = 0
    log_weights: int = 0
    positions: int = 0
    offsets: int = 0  # [H + 1] int32


@dataclass(frozen=True, eq=False)
class PagedLayer:
    """All that one layer holds, for all requests. It and its contiguous tensors last as long as the engine."""

    blocks: Tensor  # [blocks, H, 2, N, D]: the keys of N tokens, then their values; N is a multiple of 16
    headers: Tensor  # [seats, len(Header)] int64
    banks: Tensor  # [seats, len(WIDTHS), len(BankRow)] int64; a seat's first `all_banks` rows count
    pages: list[Pages | None]  # by seat: what the addresses point into


class PageTable:
    """A *seat* holds one request's pages in every layer. Several seats may hold the same pages."""

    def __init__(self, blocks: Sequence[Tensor], seats: int) -> None:
        """`blocks` has each layer's pool, `[blocks, H, 2, N, D]`."""
        for pool in blocks:
            if pool.ndim != 5 or pool.shape[2] != 2 or pool.shape[3] % 16 or not pool.is_contiguous():
                raise ValueError(f"Blocks must be contiguous, as [blocks, H, 2, 16 n, D], not {list(pool.shape)}.")
        size = (len(blocks), seats)
        self._headers = blocks[0].new_zeros(*size, len(Header._fields), dtype=torch.int64)
        self._banks = blocks[0].new_zeros(*size, len(WIDTHS), len(BankRow._fields), dtype=torch.int64)
        self.layers = [
            PagedLayer(pool, headers, banks, [None] * seats)
            for pool, headers, banks in zip(blocks, self._headers, self._banks, strict=True)
        ]

    def put(self, seat: int, pages: Sequence[Pages]) -> None:
        """Let a seat hold these pages of one row, by layer, in place of what it held."""
        if seat == NO_PAGES:
            raise ValueError(f"Seat {NO_PAGES} must stay empty.")
        for layer, layer_pages in zip(self.layers, pages, strict=True):
            _check_fits(layer_pages, layer.blocks)
        self._headers[:, seat] = torch.tensor([_header(each) for each in pages], device="cpu")
        self._banks[:, seat] = torch.tensor([_bank_rows(each) for each in pages], device="cpu")
        for layer, layer_pages in zip(self.layers, pages, strict=True):
            layer.pages[seat] = layer_pages

    def clear(self, seat: int) -> None:
        self._headers[:, seat] = 0
        for layer in self.layers:
            layer.pages[seat] = None


def _header(pages: Pages) -> Header:
    rounded = [bank for bank in pages.banks if bank.bits != UNROUNDED]
    bases = [basis for basis in (pages.key_basis, pages.value_basis) if basis is not None]
    addresses = [_address(tensor) for basis in bases for tensor in (basis.mean, basis.scale)]
    return Header(len(rounded), len(pages.banks), _longest(rounded), _longest(pages.banks[len(rounded) :]), *addresses)


def _longest(banks: Sequence[Bank]) -> int:
    return max(map(sum, zip(*(bank.lengths for bank in banks), strict=True)), default=0)


def _bank_rows(pages: Pages) -> list[BankRow]:
    rows = []
    for bank in pages.banks:
        tensors = bank.keys, bank.values, bank.steps, bank.log_weights, bank.positions, bank.offsets
        rows.append(BankRow(bank.bits, bank.positions.itemsize, *map(_address, tensors)))
    return rows + [BankRow()] * (len(WIDTHS) - len(rows))


def _address(tensor: Tensor) -> int:
    if not tensor.is_contiguous():
        raise ValueError("Pages must be contiguous, since kernels read them by address.")
    return tensor.data_ptr()


def _check_fits(pages: Pages, blocks: Tensor) -> None:
    """The kernels check no bounds, so every size, dtype and device must agree."""
    _, heads, _, _, width = blocks.shape
    if (pages.sources, pages.heads, pages.key_width, pages.value_width) != ((0,), heads, width, width):
        raise ValueError(f"Expected the pages of one row, with {heads} heads of width {width}.")
    for bank in pages.banks:
        if bank.keys.device != blocks.device or (bank.bits == UNROUNDED and bank.keys.dtype != blocks.dtype):
            raise ValueError(f"Expected pages on {blocks.device}, with unrounded pairs in {blocks.dtype}.")
        if bank.keys.data_ptr() % _ALIGNMENT or bank.values.data_ptr() % _ALIGNMENT:
            raise ValueError(f"A bank's keys and values must be aligned to {_ALIGNMENT} bytes.")
