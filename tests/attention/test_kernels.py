"""The compiled kernels and their portable twins, each against dense attention in double precision."""

import multiprocessing
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from oracle import oracle, snapshot
from tiny import close, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.attention import cpu as cpu_attention
from kvcompress.attention import portable as attention
from kvcompress.attention import stats as summary
from kvcompress.attention.softmax import Softmax
from kvcompress.experiments.decoding import open_loop
from kvcompress.hf.hook import AttentionCall
from kvcompress.hf.layer import CompressedLayer
from kvcompress.kernels.cpu import step
from kvcompress.storage.pages import Pages
from kvcompress.storage.pairs import Pairs

SCALING = 0.3


def normals(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: 2 * torch.randn(shape, generator=generator)


def random_pairs(normal, count, widths):
    log_weights = normal(count)
    log_weights[1::7] = -torch.inf
    return Pairs(normal(count, widths[0]), normal(count, widths[1]), log_weights, torch.arange(count))


def layer_and_call(lengths, earlier, count, group=3, widths=(16, 16), special=False):
    """Two rows of two heads, with a tail of `earlier + count` tokens in a buffer that has room to spare."""
    normal, layer = normals(earlier), CompressedLayer()
    layer.update(*(normal(2, 2, earlier + count + 3, width) for width in widths))
    layer.pages, layer.tail = Pages.pack([random_pairs(normal, n, widths) for n in lengths], 2000), earlier + count
    options = {"scaling": SCALING} | ({"softcap": 3.0, "s_aux": normal(2 * group)} if special else {})
    query = normal(2, count, 2 * group, widths[0]).transpose(1, 2)
    return layer, AttentionCall(
        None, None, query, layer.keys[:, :, : layer.tail], layer.values[:, :, : layer.tail], options
    )


def compiled(call, layer, mask):
    return cpu_attention.attend(call.query, layer, mask, call.scaling, call.softmax())


def dense(layer, call, real):
    (rows, heads, count, _), cap, sinks = call.query.shape, call.options.get("softcap"), call.options.get("s_aux")
    output = torch.zeros(rows, count, heads, call.values.shape[3])
    future = torch.arange(layer.tail) > torch.arange(layer.tail - count, layer.tail)[:, None]
    for row, index in np.ndindex(rows, heads):
        head = index // (heads // 2)
        held = layer.pages.head(2 * row + head)
        logits = SCALING * call.query[row, index].double() @ torch.cat([held.keys, call.keys[row, head]]).double().T
        weights = (cap * torch.tanh(logits / cap) if cap else logits).exp()
        weights *= torch.cat([held.log_weights.exp().expand(count, -1), real[row] & ~future], 1)
        total = weights.sum(1, keepdim=True) + (0 if sinks is None else sinks[index].exp())
        output[row, :, index] = weights @ torch.cat([held.values, call.values[row, head]]).double() / total
    return output


@given(
    lengths=st.lists(st.integers(0, 150) | st.integers(510, 515), min_size=4, max_size=4),
    earlier=st.integers(0, 70),
    count=st.just(1) | st.integers(2, 70),
    group=st.sampled_from([1, 3, 5]),
    widths=st.sampled_from([(16, 16), (80, 32), (16, 48)]),
    special=st.booleans(),
    padded=st.booleans(),
)
@example([0, 1100, 1, 512], 600, 1, 3, (16, 16), True, True)
@example([0, 1100, 1, 512], 5, 600, 3, (16, 16), True, True)
def test_attention_on_ragged_heads(lengths, earlier, count, group, widths, special, padded):
    layer, call = layer_and_call(lengths, earlier, count, group, widths, special)
    real = (normals(0)(2, layer.tail) > 0) | (torch.arange(layer.tail) == earlier) | (not padded)
    expected, given_real = dense(layer, call, real), real if padded else None
    assert cpu_attention.accepts(call.query, layer)
    close(compiled(call, layer, given_real), expected)
    portable = attention.attend(call.queries(), layer.pages, call.keys, call.values, given_real, call.softmax())
    close(call.reply(portable)[0], expected)


@pytest.mark.parametrize("tally", [summary.compiled_tally, summary.portable_tally])
@given(st.integers(1, 300), st.integers(1, 70), st.booleans(), st.booleans())
def test_the_summary_of_one_heads_attention(tally, length, count, special, rivalled):
    normal = normals(length)
    pairs, queries, rivals = random_pairs(normal, length, (7, 5)), normal(3, count, 7) / 2, 3 * normal(3, count)
    softmax = Softmax(3.0, normal(3)) if special else Softmax()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(summary, "compiled_tally", tally)
        patch.setattr(summary, "_BLOCK", 2000)
        stats = summary.AttentionStats.of(queries, pairs, softmax, rivals if rivalled else None)

    logits = queries.double() @ pairs.keys.double().T
    masses = ((3 * torch.tanh(logits / 3) if special else logits) + pairs.log_weights).exp()
    total = masses.sum(2) + rivalled * rivals.exp() + (softmax.sinks.exp()[:, None] if special else 0)
    weights, share = (masses / total[..., None]).flatten(0, 1), masses.sum(2) / total
    expected = {
        "outputs": masses @ pairs.values.double() / masses.sum(2, keepdim=True),
        "log_mass": masses.sum(2).log(),
        "share": share,
        "peak": weights.amax(0),
        "mean": weights.mean(0),
        "rms": weights.square().mean(0).sqrt(),
        "received": share.flatten() @ weights,
    }
    found = {name: getattr(stats, name).double() for name in expected}
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("where", ["keys", "values"])
def test_nan_is_not_hidden_and_stays_in_its_head(count, where):
    layer, call = layer_and_call([40] * 4, 3, count)
    getattr(layer, where)[1, 0, 2] = torch.nan
    spoilt = compiled(call, layer, None).isnan()
    assert spoilt[1, :, :3].all() and spoilt.sum() == spoilt[1, :, :3].sum()


@pytest.mark.parametrize("count", [1, 9])
def test_huge_logits_give_the_best_pairs_value(count):
    layer, call = layer_and_call([600] * 4, 3, count, group=1)
    call.query = 1e4 * layer.pages.slots.keys[2].expand_as(call.query)
    layer.pages.slots.keys[2] *= 10
    close(compiled(call, layer, None)[0, :, 0], layer.pages.slots.values[2].expand(count, -1))


@pytest.mark.parametrize("count", [1, 70])
def test_threads_change_no_bit(count, two_threads):
    layer, call = layer_and_call([5, 3000, 700, 64], 30, count)

    def results():
        stats = summary.AttentionStats.of(call.queries()[0, 1], layer.pages.head(1), Softmax())
        return compiled(call, layer, None), vars(stats)

    shared = results()
    torch.set_num_threads(1)
    torch.testing.assert_close(shared, results(), atol=0, rtol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_with_one_thread_can_use_them(two_threads):
    layer, call = layer_and_call([40] * 4, 3, 1)
    expected = compiled(call, layer, None)

    def work():
        torch.set_num_threads(1)  # as a DataLoader's workers do
        close(compiled(call, layer, None), expected)

    worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


def test_only_prange_enters_the_thread_pool_in_whichever_order_kernels_compile():
    for _ in range(2):
        kernel = numba.jit(**step.attend.targetoptions)(lambda count: np.zeros(count))
        with pytest.warns(numba.NumbaPerformanceWarning, match="no transformation for parallel execution"):
            kernel(3)


def test_a_later_run_compiles_nothing_and_keeps_torchs_thread_count():
    program = (
        "import torch, kvcompress, tiny; from kvcompress.kernels.cpu import step, tiles; torch.set_num_threads(1);"
        "kvcompress.generate(tiny.tiny(), tiny.tokens(199), max_new_tokens=3); assert torch.get_num_threads() == 1;"
        "assert all(k.stats.cache_hits and not k.stats.cache_misses for k in (step.attend, tiles.tally))"
    )
    model = tiny()
    open_loop(model, CompressedCache(model), tokens(200), 199)
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parent)


@pytest.mark.parametrize("chunk", [1, 5])
def test_heads_of_an_odd_width_take_the_portable_path(chunk):
    model, ids = tiny(head_dim=10), tokens(110)
    feed(model, cache := CompressedCache(model, CompressionConfig(budget=50)), ids[:, :100])
    expected = oracle(model, ids, snapshot(cache), subset=False)[:, 100:]
    close(open_loop(model, cache, ids[:, 100:], chunk), expected)


def test_the_portable_decode_step_never_reads_a_tensor():
    """On the meta device any host synchronisation is an error."""
    head = Pairs.plain(torch.empty(20, 8, device="meta"), torch.empty(20, 8, device="meta"))
    tail, queries = torch.empty(1, 2, 3, 8, device="meta"), torch.empty(1, 2, 4, 1, 8, device="meta")
    real = torch.empty(1, 3, dtype=torch.bool, device="meta")
    output = attention.attend(queries, Pages.pack([head, head[:5]], 20), tail, tail, real, Softmax())
    assert output.shape == queries.shape
