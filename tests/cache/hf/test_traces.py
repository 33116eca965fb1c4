"""What a compressed cache leaves on the model and on the process."""

import copy
import gc
import os
import pickle
import weakref

import pytest
import torch
from tiny import QUARTER, feed, tiny, tokens

import kvcompress
from kvcompress import CompressedCache


def test_del_frees_the_weights_at_once():
    model = tiny()
    kvcompress.generate(model, tokens(200), compression=QUARTER, max_new_tokens=2)
    embedding = weakref.ref(model.model.embed_tokens)
    gc.collect()
    gc.disable()
    try:
        del model
        assert embedding() is None
    finally:
        gc.enable()


def test_a_replica_runs_its_own_modules(model):
    CompressedCache(model, QUARTER)
    replica = copy.copy(model.model)
    replica._modules = {**replica._modules, "norm": torch.nn.Identity()}
    assert torch.equal(model.model.norm(replica(tokens(5))[0]), model.model(tokens(5))[0])


def test_a_pickle_is_refused_with_the_remedy(model):
    with pytest.raises(TypeError, match=r"cache\.save"):
        pickle.dumps(CompressedCache(model, QUARTER))


def test_load_does_not_blame_the_file_for_a_wrong_argument(model, tmp_path):
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, tokens(20))
    cache.save(tmp_path / "cache")
    with pytest.raises(TypeError, match="Expected a loaded transformers model"):
        CompressedCache.load(tmp_path / "cache", "a name")
    with pytest.raises(TypeError, match="Expected a CompressionConfig"):
        CompressedCache.load(tmp_path / "cache", model, 0.25)


def test_a_file_is_flushed_before_it_gets_its_name(model, tmp_path, monkeypatch):
    path = tmp_path / "cache"
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.append((os.fstat(descriptor).st_ino, path.exists())))
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, tokens(20))
    cache.save(path)
    assert flushed == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]
