"""The kernels of a compression, in Triton's interpreter, against torch's operations in float32."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from tiny import close

from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.host.rope import Layout, MatchedRope
from kvcompress.compression.rehearsal.merging import merge
from kvcompress.compression.rehearsal.refitting import Reference
from kvcompress.compression.rehearsal.scoring import value_effect
from kvcompress.storage import fused
from kvcompress.storage.entries import Codes, KVEntries
from kvcompress.storage.fused import sample
from kvcompress.storage.quantiser import BITS, UNQUANTISED, Basis, from_grid, quantise_fewer
from kvcompress.storage.segment import BIT_WIDTHS, Segment

pytest.importorskip("triton")

from kvcompress.storage.fused import launches

CPU = torch.device("cpu")
each_head_dim = pytest.mark.parametrize("dim", fused.HEAD_DIMS)


def random_bits(rng, bit_widths, shape):
    return torch.from_numpy(rng.choice(np.uint8(bit_widths), shape))


@each_head_dim
@pytest.mark.parametrize(("size", "weighed"), [(1, True), (1, False), (1e-4, True), (1e8, True)])
def test_the_kernel_quantises_as_well_as_torch_and_only_what_must_change(dim, size, weighed):
    rng = np.random.default_rng(dim)
    normal, mixing = (torch.from_numpy(rng.standard_normal((2, count, dim), np.float32)) for count in (300, dim))
    vectors = (size * (normal * torch.linspace(0.2, 3, dim) + 2)).bfloat16()
    metric = mixing.mT @ mixing if weighed else None
    bits, held = random_bits(rng, BITS, (2, 300)), random_bits(rng, [4, UNQUANTISED, UNQUANTISED], (2, 300))
    held[0, :130] = 2  # whole tiles stay
    codes = random_bits(rng, range(256), vectors.shape)
    basis = Basis.fit(vectors, bits > 0, metric)
    arguments = (bits, held, codes, basis, metric, None, mixing[:, 0], True)
    ours, theirs = launches.quantise(vectors, *arguments), quantise_fewer(vectors.float(), *arguments)

    changes = bits < held
    assert torch.equal(ours.codes[~changes], codes[~changes]) and torch.equal(ours.vectors[~changes], vectors[~changes])
    decoded = from_grid(ours.codes, ours.steps.where(changes, 0), bits, basis)
    close(ours.vectors[changes].float() / size, decoded[changes] / size, 0.1)
    close(ours.errors[changes] / size, ((vectors - decoded) @ mixing[:, 0, :, None])[changes][:, 0] / size, 0.02)
    errors = [(each - vectors) @ (mixing.mT if weighed else torch.eye(dim)) for each in (decoded, theirs.vectors)]
    for bit_width in BITS:
        here = changes & (bits == bit_width)
        assert ours.codes[here].max() < 2.0**bit_width
        assert errors[0][here].norm() < 1.03 * errors[1][here].norm()


@pytest.mark.filterwarnings("ignore:invalid value encountered in divide")  # the stretch of nothing, which is then 1
def test_a_vector_at_the_mean_gets_the_step_zero():
    basis = Basis(torch.full((1, 64), 3.0).half(), torch.ones(1, 64).half())
    vectors, bits = torch.full((1, 4, 64), 3.0).bfloat16(), torch.tensor([BITS], dtype=torch.uint8)
    found = launches.quantise(vectors, bits, bits + 8, bits.new_zeros(1, 4, 64), basis, None, None, decodes=True)
    assert not found.steps.any() and torch.equal(found.vectors, vectors)


@each_head_dim
@pytest.mark.parametrize("seen", [1000, 2**16])
def test_the_kernels_pack_and_unpack_a_ragged_batch_as_torch_does(dim, seen, monkeypatch):
    rng = np.random.default_rng(seen)

    def random_entries(count, bit_widths):
        keys, values = torch.from_numpy(rng.standard_normal((2, 3, count, dim), np.float32)).bfloat16()
        plain = KVEntries.plain(keys, 3 * values + 1, seen - count)
        bases = [Basis.fit(each, plain.present, None) for each in (plain.keys, plain.values)]
        bits = random_bits(rng, bit_widths, (3, count))
        codes = [(random_bits(rng, range(256), keys.shape) >> 8 - bits.clamp(max=8)[..., None]) for _ in bases]
        steps = torch.from_numpy(rng.random((3, count, 2)) / 2.0 ** bits.clamp(max=8).numpy()[..., None]).half()
        entries = replace(plain, log_weights=keys[..., 0].float(), codes=Codes(bits, *codes, steps, *bases))
        return entries.without(torch.from_numpy(rng.random((3, count)) < [[0.1], [1], [0.7]]))

    seqs = [random_entries(23, (3, 8)), random_entries(400, BIT_WIDTHS)]
    later = replace(random_entries(5, BITS), codes=None)

    def through(backend):
        monkeypatch.setenv("KVCOMPRESS_BACKEND", backend)
        assert bool(fused.kernels_for(CPU, torch.bfloat16, dim, dim)) == (backend == "triton")
        segment = Segment.pack(seqs, torch.bfloat16, seen)
        unpacked = [segment.entries(0, torch.bfloat16, least=40), segment.entries(1, torch.bfloat16, later)]
        return [column for each in (*segment.packed_tensors, *unpacked) for column in each.columns]

    for ours, theirs in zip(through("triton"), through("portable"), strict=True):
        is_decoded = ours.dtype == torch.bfloat16 and ours.ndim == 3
        torch.testing.assert_close(ours, theirs, atol=0.005 * is_decoded, rtol=0.008 * is_decoded)


def test_the_first_use_passes_the_kernels_and_drops_them_without_error_feedback(monkeypatch):
    assert sample.difference(launches, CPU, 64) < sample.TOLERANCE / 2
    quantise = launches.quantise
    monkeypatch.setattr(launches, "quantise", lambda *given: quantise(*given[:6], 0 * given[6], *given[7:]))
    with pytest.warns(RuntimeWarning, match="kernels for compression on cpu differ from the portable path"):
        assert not fused._work.__wrapped__(CPU, 64)


@each_head_dim
def test_the_kernels_measure_and_cluster_as_torch_does_far_from_the_origin(dim, monkeypatch):
    """Some models' keys have a large bias, and bfloat16 must not be asked to hold a product with it."""
    rng = np.random.default_rng(dim)

    def normal(*shape):
        return torch.from_numpy(rng.standard_normal((2, *shape), np.float32))

    sources = torch.from_numpy(rng.integers(5, size=300))
    points = (normal(5, 2 * dim)[:, sources] + 0.3 * normal(300, 2 * dim) + 20 * normal(1, 2 * dim)).bfloat16()
    evicted, attention, queries, metric = normal(300) > -1, normal(300).exp(), 0.01 * normal(200, dim), normal(dim, dim)
    reference = Reference(queries, None, normal(200), normal(200, dim), normal(200).exp(), attention)
    rope = MatchedRope({0: Layout("", False, False, -1)}, lambda *_: 1e4 ** -torch.linspace(0, 1, dim // 2))

    def results(points):
        entries = KVEntries.plain(*points.chunk(2, 2), first_position=10**5)
        stats = AttentionStats.of(queries[:, None], KVEntries.plain(*points.float().chunk(2, 2)), Softmax())
        centroids, received = merge(entries, evicted, [5, 3], reference, Softmax(), torch.ones(300))
        wanted = torch.arange(5) < torch.tensor([[5], [3]])
        return (
            *(column[wanted] for column in (centroids.keys, centroids.values, received / received.mean())),
            value_effect(entries, stats, metric @ metric.mT / dim**2),
            rope.shift(0, entries.keys, -entries.positions).float() / 20,
        )

    expected = results(points.float())
    monkeypatch.setattr(fused, "kernels_for", lambda *_: launches)
    monkeypatch.setattr("kvcompress.compression.host.rope.kernels_for", lambda *_: launches)
    for ours, theirs in zip(results(points), expected, strict=True):
        close(ours, theirs, 0.02)
