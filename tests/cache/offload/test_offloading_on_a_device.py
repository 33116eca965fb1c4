"""Offloading from a device that has memory of its own."""

import fake_device
import torch
from fake_device import DEVICE
from stored import call, hit
from tiny import feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig, PrefixStore
from kvcompress.storage.offload import bytes_fetched


def test_fetching_a_quote_adds_no_wait_to_a_decode_step():
    """Each step sends its ids to the host, and does not wait for them. The fake device counts that as a wait."""
    waits, fetched = [], []
    for offload in (None, "cpu"):
        with fake_device.running() as usage:
            model, ids = fake_device.move(tiny()), tokens(520).to(DEVICE)
            cache = CompressedCache(model, CompressionConfig("uniform", keep=0.1, bits=4, offload=offload))
            for part in ids.split([500, 19, 1], 1):
                feed(model, cache, part)
            usage.reset()
            before = bytes_fetched()
            for token in ids[:, 100:106].split(1, 1):
                feed(model, cache, token)
            waits.append(usage.waits + usage.uploads)
            fetched.append(bytes_fetched() > before)
    assert waits[1] == waits[0] + 6 and fetched == [False, True]


def test_a_copy_in_a_stores_folder_comes_back_to_the_device(tmp_path):
    config = CompressionConfig("uniform", keep=0.1, min_tokens=400, offload="cpu")
    edited = torch.cat([tokens(1300)[:, :1030], tokens(150, seed=1)], 1)
    stock = tiny()(edited).logits[:, -1].detach()
    with fake_device.running():
        model = fake_device.move(tiny())
        call(model, store := PrefixStore(tmp_path), tokens(1300).to(DEVICE), config)
        store.flush()
        output = call(model, PrefixStore(tmp_path), edited.to(DEVICE), config)
        assert hit(output) == 1024 and (output.logits[0].cpu() - stock).norm() < 0.04 * stock.norm()
