import hashlib
import struct

import fake_device
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvcompress.storage.checksum import checksum, collect

WEIGHT = torch.randn(300, 512, generator=torch.Generator().manual_seed(0))


def in_plain_python(data):
    data += bytes(-len(data) % 8)
    sums = [0] * 8191
    for index, (word,) in enumerate(struct.iter_unpack("<Q", data)):
        sums[index % 8191] = (sums[index % 8191] + word) % 2**64
    halves = struct.unpack("<16382i", struct.pack("<8191Q", *sums))
    multipliers = struct.unpack("<16382q", hashlib.shake_128(b"kvcompress").digest(16382 * 8))
    return sum(half * (multiplier | 1) for half, multiplier in zip(halves, multipliers, strict=True)) % 2**64


@pytest.mark.parametrize(
    "tensor",
    [WEIGHT, WEIGHT.T, WEIGHT.half().flatten()[3:], WEIGHT[0, 1], WEIGHT[:1, 5], WEIGHT[0, :5] > 0, WEIGHT[:0]],
    ids=["whole", "transposed", "unaligned", "scalar", "strided", "bool", "empty"],
)
def test_it_is_the_sum_that_files_hold(tensor):
    assert int(checksum(tensor)) % 2**64 == in_plain_python(tensor.numpy().tobytes())


@given(st.integers(0, WEIGHT.nbytes - 1), st.integers(0, 7))
def test_any_flipped_bit_shows(place, bit):
    changed = WEIGHT.clone()
    changed.view(-1).view(torch.uint8)[place] ^= 1 << bit
    assert checksum(changed) != checksum(WEIGHT)


@given(
    st.lists(st.integers(0, 299), min_size=2, max_size=2, unique=True), st.sampled_from(["rows", "columns", "signs"])
)
def test_changes_that_keep_a_plain_sum_show(chosen, kind):
    changed = WEIGHT.clone()
    if kind == "rows":
        changed[chosen] = WEIGHT[chosen[::-1]]
    elif kind == "columns":
        changed[:, chosen] = WEIGHT[:, chosen[::-1]]
    else:
        changed[chosen, 1] *= -1
    assert checksum(changed) != checksum(WEIGHT)


def test_an_accelerator_gives_the_same_and_is_waited_for_once():
    expected = collect([checksum(weight) for weight in (WEIGHT, *WEIGHT[:5])])
    with fake_device.running(float64=False) as usage:
        weights = [weight.to(fake_device.DEVICE) for weight in (WEIGHT, *WEIGHT[:5])]
        usage.reset()
        assert collect([checksum(weight) for weight in weights]) == expected
        assert usage.waits == 1
