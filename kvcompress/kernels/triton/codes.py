"""Turning packed codes into numbers that are centred on zero. `storage/packing.py` describes the packing.

Converting an integer to a float is slow on a GPU, so codes are loaded as 32-bit words and masked straight into the
mantissas of two float16 numbers at a time. For example, 0x6000 is 512 and its bit 1 is worth 1. So with a 4-bit code in
bits 1 to 4 it is 512 + code, and subtracting 519.5 centres that exactly.

A word's two halves hold its bytes 0 and 2, or 1 and 3. So each four channels come out in the order 0, 2, 1, 3, which
`rotation_for_codes` makes up for. A `head_dim` that is no power of two is loaded by the byte, and keeps its order.
"""

import torch
import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, launching

# At 3 bits, each third of 32 channels is one word. An old Triton would send each `_beside` through shared memory.
_LEAST_DIM_IN_WORDS = tl.constexpr(32 if launching.VERSION >= (3, 6) else 2**30)


def loads_words(dim: int) -> bool:
    return dim == triton.next_power_of_2(dim) and dim >= _LEAST_DIM_IN_WORDS.value


def rotation_for_codes(rotation: torch.Tensor, padded: int) -> torch.Tensor:
    """Return `[padded, padded]`, with which `load(...) @ result` undoes the quantiser's `rotation`."""
    dim = len(rotation)
    if loads_words(dim):
        return rotation.view(-1, 2, 2, dim).transpose(1, 2).reshape(dim, dim)
    return torch.nn.functional.pad(rotation, (0, padded - dim, 0, padded - dim))


@triton.jit
def locate(run, COLUMN: tl.constexpr, BITS: tl.constexpr, DIM: tl.constexpr, PADDED: tl.constexpr):
    """Point to the codes of a run's keys or of its values, for `load`."""
    if DIM == PADDED and DIM >= _LEAST_DIM_IN_WORDS:
        base = columns.vectors(run, COLUMN, tl.int32, DIM * BITS // 32)
    else:
        base = columns.pointer(run, COLUMN, tl.uint8)
    return base


@triton.jit
def load(base, slots, present, BITS: tl.constexpr, DIM: tl.constexpr, PADDED: tl.constexpr):
    """Load the codes at `slots`, as float16 `[len(slots), PADDED]`. What is not there is finite garbage."""
    if base.dtype.element_ty == tl.int32:
        codes = _from_words(base + slots[:, None] * (DIM * BITS // 32), present[:, None], BITS, DIM)
    else:
        codes = _from_bytes(base, slots, present, BITS, DIM, PADDED)
    return codes


@triton.jit
def load_steps(steps, slots, present):
    """Load the steps of the keys' grids and of the values', in float32. An entry's two lie in one word."""
    both = tl.load(steps + slots, mask=present, other=0)
    return _low_half(both).to(tl.float32), _low_half(both >> 16).to(tl.float32)


@triton.jit
def _from_words(first_words, present, BITS: tl.constexpr, DIM: tl.constexpr):
    if BITS == 3:
        pointers = first_words + tl.arange(0, DIM // 32)[None, :]
        low = tl.load(pointers, mask=present, other=0)
        middle = tl.load(pointers + DIM // 32, mask=present, other=0)
        high = tl.load(pointers + DIM // 16, mask=present, other=0)
        third = (low >> 6) & 0x03030303 | (middle << 2) & 0x04040404  # these two planes lie across two bytes
        sixth = (middle >> 7) & 0x01010101 | (high << 1) & 0x06060606
        first_half = _beside(_planes(low, 0, low, 3, 3), _planes(third, 0, middle, 1, 3))
        codes = _beside(first_half, _beside(_planes(middle, 4, sixth, 0, 3), _planes(high, 2, high, 5, 3)))
    else:
        words = tl.load(first_words + tl.arange(0, DIM * BITS // 32)[None, :], mask=present, other=0)
        if BITS == 2:
            codes = _beside(_planes(words, 0, words, 2, 2), _planes(words, 4, words, 6, 2))
        elif BITS == 4:
            codes = _planes(words, 0, words, 4, 4)
        else:
            codes = _plane(words, 0, 8)
    return codes


@triton.jit
def _plane(words, SHIFT: tl.constexpr, BITS: tl.constexpr):
    """Take the code at the bit SHIFT of every byte of `words [N, W]`, as float16 `[N, 4 W]`."""
    largest: tl.constexpr = (1 << BITS) - 1
    pairs = tl.interleave(words << 1, words >> 7)  # one bit up, which leaves a bit for the half in the centre
    pairs = pairs & (largest << SHIFT + 1) * 0x10001 | (24 - SHIFT << 10) * 0x10001  # that float is 512 >> SHIFT
    centre = tl.full([1, 1], (512 >> SHIFT) + largest / 2, tl.float16)
    return tl.interleave(_low_half(pairs), _low_half(pairs >> 16)) - centre


@triton.jit
def _planes(first, FIRST_SHIFT: tl.constexpr, second, SECOND_SHIFT: tl.constexpr, BITS: tl.constexpr):
    return _beside(_plane(first, FIRST_SHIFT, BITS), _plane(second, SECOND_SHIFT, BITS))


@triton.jit
def _beside(left, right):
    """Concatenate along the channels. This only renames registers."""
    return tl.reshape(tl.permute(tl.join(left, right), (0, 2, 1)), (left.shape[0], 2 * left.shape[1]))


@triton.jit
def _low_half(words):
    return words.to(tl.int16).to(tl.float16, bitcast=True)


@triton.jit
def _from_bytes(base, slots, present, BITS: tl.constexpr, DIM: tl.constexpr, PADDED: tl.constexpr):
    channels = tl.arange(0, PADDED)[None, :]
    if BITS == 3:
        words: tl.constexpr = (DIM + 7) // 8
        planes = tl.minimum(channels // words, 7)
        # Four planes lie in a word's two low bytes, and four in its two high ones.
        pointers = base + slots[:, None] * (3 * words) + channels % words + planes // 4 * words
        low = tl.load(pointers, mask=present[:, None], other=0).to(tl.int32)
        high = tl.load(pointers + words, mask=present[:, None], other=0).to(tl.int32)
        codes = (low | high << 8) >> planes * 3 - planes // 4 * 8
    else:
        size: tl.constexpr = (DIM * BITS + 7) // 8
        packed = tl.load(base + slots[:, None] * size + channels % size, mask=present[:, None], other=0)
        codes = packed.to(tl.int32) >> tl.minimum(channels // size * BITS, 7)
    largest: tl.constexpr = (1 << BITS) - 1
    return ((codes & largest).to(tl.float32) - largest / 2).to(tl.float16)
