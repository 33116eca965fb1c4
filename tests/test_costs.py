"""What the default path asks of the host, as counts. An accelerator waits for each."""

import sys
from collections import Counter

import count_launches
from tiny import continue_text, feed, tiny, tokens
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import DynamicCache

import kvcompress
from kvcompress import CompressedCache, CompressionConfig

EIGHTH = CompressionConfig(memory="1/8")
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "lift_fresh", "detach"}


class Operations(TorchDispatchMode):
    """Counts those that start a kernel, from the end of each pass of a model to the start of the next."""

    def __init__(self, model):
        super().__init__()
        self.counts = Counter()
        self.between_passes = False
        model.model.embed_tokens.register_forward_hook(lambda *_: setattr(self, "between_passes", False))
        model.model.norm.register_forward_hook(lambda *_: setattr(self, "between_passes", True))

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        self.counts[name] += self.between_passes and not operation.is_view and name not in FREE
        return operation(*args, **kwargs or {})


def test_compressing_a_prompt_of_32k_tokens(monkeypatch):
    monkeypatch.setenv("KVCOMPRESS_BACKEND", "portable")
    one_head = {"num_attention_heads": 1, "num_key_value_heads": 1, "head_dim": 128}
    model = tiny(num_hidden_layers=1, max_position_embeddings=2**16, **one_head)
    with kvcompress.enable(model, EIGHTH), Operations(model) as operations:
        continue_text(model, None, tokens(2**15), 1)
    assert 1000 < operations.counts.total() <= 10_000
    assert 0 < operations.counts["linalg_cholesky_ex"] <= 6


def test_compressing_32k_tokens_of_an_8b_model_on_an_h100():
    counts, kept = count_launches.count("1/16", heads=1, shorter=8)
    assert kept.max() > 4000  # of 4096, which is the worst case
    assert 10_000 < counts["launches"] <= 30_000
    assert 0 < counts["waits"] <= 100


def python_calls_of_a_step(model, cache):
    feed(model, cache, tokens(600))
    feed(model, cache, step := tokens(1))
    events = []
    sys.setprofile(lambda _, event, __: events.append(event))
    try:
        feed(model, cache, step)
    finally:
        sys.setprofile(None)
    return events.count("call")


def test_a_decode_step():
    model = tiny(num_hidden_layers=16)
    stock = python_calls_of_a_step(model, DynamicCache(config=model.config))
    assert python_calls_of_a_step(model, CompressedCache(model, EIGHTH)) <= 1.15 * stock
