"""An offloaded copy against the plain tensors that went into it."""

import copy
import random
from itertools import pairwise

import fake_device
import pytest
import torch

from kvcompress.storage.offload import OffloadedCopy, OffloadError, bytes_fetched, offloaded_bytes
from kvcompress.storage.tensors import clone, storage_bytes

CPU = torch.device("cpu")
SHAPES = {0: (2, 8, 5), 2: (2, 8, 5), 3: (1, 7, None)}  # by layer: heads, and the dimensions of a key and a value


@pytest.fixture(params=["memory", "folder"])
def empty(request, tmp_path):
    return OffloadedCopy.empty("cpu" if request.param == "memory" else tmp_path)


def made_up(count, dtype=torch.float32, device="cpu"):
    return {
        index: tuple(dim and torch.randn(heads, count, dim).to(device, dtype) for dim in dims)
        for index, (heads, *dims) in SHAPES.items()
    }


def sliced(tokens, start, end):
    return {index: tuple(x if x is None else x[:, start:end] for x in pair) for index, pair in tokens.items()}


def read(offloaded, layer=0, dtype=torch.float32):
    entries = offloaded.fetch(layer, CPU).entries(dtype)
    return torch.cat([entries.keys, entries.values], -1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1, 300), (0, 7.3), (0, 0), (1e-30, 0), (1e15, 0)])
def test_a_number_comes_back_within_half_a_step(empty, dtype, scale, shift):
    torch.manual_seed(0)
    keys = (torch.randn(2, 150, 8) * scale + shift).clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    found = empty.extended({0: (keys, None)}).fetch(0, CPU).entries(dtype)
    assert found.values is found.keys and found.positions.tolist() == [list(range(150))] * 2
    assert torch.equal(found.keys[:, 128:], keys[:, 128:])
    blocks, decoded = (x[:, :128].double().view(2, 2, 64, 8) for x in (keys, found.keys))
    spread = blocks.amax(2, keepdim=True) - blocks.amin(2, keepdim=True) + blocks.abs().amax(2, keepdim=True) / 100
    assert ((decoded - blocks).abs() <= spread / 500 + blocks.abs() * torch.finfo(dtype).eps).all()


@pytest.mark.parametrize("pinned", [False, True])
def test_branches_hold_what_copies_made_at_once_would(empty, pinned, monkeypatch):
    if pinned:  # the sizes are then those of pinned memory
        allocate = torch.empty
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
        monkeypatch.setattr(torch, "empty", lambda *shape, pin_memory=False, **rest: allocate(*shape, **rest))
    rng = random.Random(0)
    torch.manual_seed(0)
    alive = [(empty, made_up(0))]
    for _ in range(80):
        old, tokens = rng.choice(alive[-3:])
        if rng.random() < 0.2:
            length = rng.randrange(old.tokens // 64 + 1) * 64
            alive.append((old.cropped(length), sliced(tokens, 0, length)))
        else:
            new = made_up(rng.choice([1, 30, 64, 200, 700]))
            pairs = {i: zip(tokens[i], new[i], strict=True) for i in new}
            both = {i: tuple(a if a is None else torch.cat([a, b], 1) for a, b in pairs[i]) for i in new}
            alive.append((old.extended(new), both))
        if len(alive) > 8:
            del alive[rng.randrange(1, 6)]
    for found, tokens in alive[1:]:
        at_once = empty.extended(tokens)
        assert all(torch.equal(read(found, layer), read(at_once, layer)) for layer in SHAPES)


def test_parts_spans_and_late_starts_agree_with_the_whole(empty):
    whole = empty.extended(made_up(100)).extended(made_up(200))
    expected = torch.cat([read(whole, 0), read(whole, 2)])
    for start, end in [(0, 1), (60, 70), (10, 200), (250, 300), (299, 300)]:
        found = torch.cat(whole.span([0, 2], start, end, CPU, torch.float32), -1)
        torch.testing.assert_close(found, expected[:, start:end])
        torch.testing.assert_close(read(whole.cropped(end)), expected[:2, :end])
        late = whole.fetch(0, CPU, start).entries(torch.float32)
        assert start - 64 < late.positions[0, 0] <= start
        torch.testing.assert_close(late.keys, expected[:2, late.positions[0], :8])
    rejoined = empty.joined([whole.part(0, 64), whole.part(64, 128), whole.part(128, 300)])
    assert torch.equal(read(rejoined), read(whole))
    assert offloaded_bytes([whole, rejoined]) == offloaded_bytes([whole])


def test_parts_become_tensors_and_come_back(empty):
    whole = OffloadedCopy.empty("cpu").extended(made_up(300, torch.bfloat16))
    parts = [whole.part(*ends).tensors() for ends in pairwise((0, 64, 128, 256, 300))]
    restored = empty.extended_from(parts[:1]).extended_from(parts[1:3]).extended_from(parts[3:])
    assert restored.tokens == 300 and restored.nbytes == whole.nbytes
    assert all(torch.equal(read(restored, layer), read(whole, layer)) for layer in SHAPES)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("0.blocks", lambda x: x[:, :1]),
        ("0.blocks", lambda x: x[:0]),
        ("0.blocks", lambda x: x.float()),
        ("0.blocks", lambda x: x | 255),
        ("2.keys", lambda x: x[0]),
        ("2.values", lambda x: x / 0),
        ("3.keys", lambda x: x[..., 1:]),
        ("3.keys", lambda x: None),
    ],
)
def test_tensors_that_do_not_fit_are_refused(empty, name, change):
    whole = empty.extended(made_up(150))
    tensors = whole.part(64, 150).tensors()
    tensors[name] = change(tensors[name])
    with pytest.raises(OffloadError, match="do not fit"):
        whole.cropped(64).extended_from([{name: x for name, x in tensors.items() if x is not None}])


def test_a_copy_is_shared_and_is_not_among_the_tensors_of_its_holder(empty):
    whole = empty.extended(made_up(130))
    assert copy.deepcopy(whole) is whole and clone([whole])[0] is whole and storage_bytes(whole) == 0
    before = bytes_fetched()
    for layer in SHAPES:
        read(whole, layer)
    assert bytes_fetched() - before == offloaded_bytes([whole, whole]) == (2 * 68 + 2 * 4) * (26 + 26 + 7)


def test_a_copy_that_was_made_in_inference_mode_grows_outside_it(empty):
    with torch.inference_mode():
        grown = empty.extended(made_up(1024)).extended(made_up(70))
    assert read(grown.extended(made_up(64))).shape[1] == 1158


def test_fetching_makes_no_wait_and_few_launches_however_often_the_copy_grew(empty):
    with fake_device.running() as usage:
        grown = empty
        for _ in range(100):
            grown = grown.extended({0: (torch.randn(2, 130, 8).to(fake_device.DEVICE), None)})
        usage.reset()
        entries = grown.fetch(0, fake_device.DEVICE).entries(torch.float32)
        assert usage.operations < 30
        launches = usage.operations
        keys, _ = grown.span([0], 12_980, 13_000, fake_device.DEVICE, torch.float32)
        assert usage.waits == usage.uploads == 0 and usage.operations - launches <= 7
        assert torch.equal(keys.cpu(), entries.keys[:, -20:].cpu())
