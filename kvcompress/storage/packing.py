"""Packing a vector's codes into bytes.

Codes fill *words* from the low bits up. With n words, word j holds the channels j, j + n, j + 2n and so on. A shift and
a mask of neighbouring words then give neighbouring channels, which suits vector instructions.

A word is one byte; at 3 bits it is three, with eight codes. Then all low bytes come first, and all high bytes last.
"""

import math
from functools import cache

import torch
from torch import Tensor


def packed_bytes(dim: int, bits: int) -> int:
    """Return the bytes that the codes of one vector of `dim` channels take."""
    word = math.lcm(bits, 8)
    return -(-dim * bits // word) * word // 8


def pack_codes(codes: Tensor, bits: int) -> Tensor:
    """Pack codes `[N, D]`, of a byte each, into `[N, bytes]`."""
    if bits == 8:
        return codes.contiguous()
    word = math.lcm(bits, 8)
    missing = -codes.shape[1] % (word // bits)
    padded = torch.nn.functional.pad(codes, (0, missing)) if missing else codes
    return _split(_joined(padded, bits, word), 8, word)


def unpack_codes(packed: Tensor, bits: int, dim: int) -> Tensor:
    """Unpack `[..., bytes]` into codes `[..., dim]`, of a byte each."""
    return (_unpack_three_bits(packed) if bits == 3 else _split(packed, bits, 8))[..., :dim]


def _unpack_three_bits(packed: Tensor) -> Tensor:
    """This works on bytes alone, because whole words would take four bytes for each code."""
    thirds = packed.unflatten(-1, (3, packed.shape[-1] // 3))
    first_bytes, shifts, carries = _three_bit_places(packed.device)
    codes = thirds.index_select(-2, first_bytes) >> shifts
    codes[..., 2::3, :].add_(thirds[..., 1:, :] * carries)  # codes 2 and 5 end in the next byte
    return codes.bitwise_and_(7).flatten(-2)


@cache
def _three_bit_places(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the byte in which each code of a word begins, its shift there, and the factors of the two carries."""
    with torch.inference_mode(False):
        starts = torch.arange(0, 24, 3, dtype=torch.int32, device=device)
        shifts = (starts & 7).to(torch.uint8)[:, None]
        return starts >> 3, shifts, 1 << (8 - shifts[2::3])


def _joined(parts: Tensor, bits: int, word: int) -> Tensor:
    """Join `parts [..., k n]` of so many `bits` into words `[..., n]` of `word` bits."""
    if bits == word:
        return parts
    shifts = _shifts(bits, word, parts.device)
    return (parts.unflatten(-1, (len(shifts), parts.shape[-1] // len(shifts))) << shifts).sum(-2, dtype=shifts.dtype)


def _split(words: Tensor, bits: int, word: int) -> Tensor:
    """Split words into uint8 parts, which undoes `_joined`."""
    if bits == word:
        return words
    parts = words[..., None, :] >> _shifts(bits, word, words.device)
    return parts.bitwise_and_(2**bits - 1).flatten(-2).to(torch.uint8)


@cache
def _shifts(bits: int, word: int, device: torch.device) -> Tensor:
    """Return each part's shift `[k, 1]`, in a type that holds a word."""
    with torch.inference_mode(False):
        shifts = torch.arange(0, word, bits, dtype=torch.int32, device=device)[:, None]
        return shifts.to(torch.uint8) if word == 8 else shifts
