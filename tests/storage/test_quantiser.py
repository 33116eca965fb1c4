import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvcompress.storage.packing import pack_codes, packed_bytes, unpack_codes
from kvcompress.storage.quantiser import BITS, Basis, from_grid, rotation, round_to_grid

CPU = torch.device("cpu")


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def round_trip(vectors, bits, metric=None):
    basis = Basis.fit(vectors, torch.ones(vectors.shape[:2], dtype=torch.bool), metric)
    bit_widths = torch.full(vectors.shape[:2], bits, dtype=torch.uint8)
    codes, steps = round_to_grid(vectors, bit_widths, basis, metric)
    assert codes.max() < 2**bits - 0.5
    return from_grid(codes, steps, bit_widths, basis)


@given(st.integers(1, 130))
def test_the_rotation_is_its_own_inverse(head_dim):
    torch.testing.assert_close(
        rotation(head_dim, CPU) @ rotation(head_dim, CPU), torch.eye(head_dim), atol=1e-5, rtol=0
    )


@given(st.sampled_from(BITS), st.integers(1, 40))
def test_packing_loses_nothing_and_wastes_under_a_word(bits, head_dim):
    codes = torch.randint(2**bits, (5, head_dim), dtype=torch.uint8, generator=torch.Generator().manual_seed(head_dim))
    packed = pack_codes(codes, bits)
    assert packed.shape[1] == packed_bytes(head_dim, bits)
    assert 0 <= 8 * packed.shape[1] - bits * head_dim < (24 if bits == 3 else 8)
    assert torch.equal(unpack_codes(packed, bits, head_dim), codes)


def test_the_layout_of_a_byte_is_the_saved_formats():
    assert pack_codes(torch.tensor([[1, 2, 3, 4]], dtype=torch.uint8), 4).tolist() == [[0x31, 0x42]]
    even, odd = 0o76543210, 0o77777777
    codes = torch.tensor([[code for even_code in range(8) for code in (even_code, 7)]], dtype=torch.uint8)
    assert pack_codes(codes, 3).tolist() == [[word >> shift & 255 for shift in (0, 8, 16) for word in (even, odd)]]


@pytest.mark.parametrize(("bits", "error"), [(2, 0.135), (3, 0.039), (4, 0.0115)])
@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_a_gaussian_is_quantised_without_bias_and_within_the_known_errors(bits, error, size):
    """Max (1960) gives 0.119, 0.0374 and 0.0115 for the best uniform grids; without bias, e becomes e / (1 - e)."""
    vectors = normal(1, 2000, 64)
    quantised = round_trip(size * (vectors + 5), bits) / size - 5
    assert (quantised - vectors).square().mean() == pytest.approx(error, rel=0.15)
    assert (quantised * vectors).sum() / vectors.square().sum() == pytest.approx(1, abs=0.005)


def test_channels_that_queries_stress_get_finer_steps():
    vectors, stress = normal(1, 2000, 64), torch.ones(64)
    stress[:2] = 1000
    errors = [
        (round_trip(vectors, 4, metric) - vectors).square().mean(1) @ stress for metric in (None, stress.diag()[None])
    ]
    # In closed form, (mean of the roots) squared over the mean: 0.06.
    assert errors[1] < 0.1 * errors[0]


@pytest.mark.parametrize("head_dim", [20, 64])
def test_errors_are_steered_away_from_directions_that_no_channel_stands_for(head_dim):
    vectors, directions = normal(1, 2000, head_dim), normal(head_dim, 3, seed=1).sign()  # every channel counts alike
    errors = [
        ((round_trip(vectors, 4, metric) - vectors) @ directions).square().mean()
        for metric in (None, (directions @ directions.T)[None])
    ]
    assert errors[1] < 0.3 * errors[0]  # the last of the eight blocks has none to make up for it


@pytest.mark.parametrize("vectors", [torch.zeros(1, 9, 8), torch.ones(1, 9, 8), normal(1, 1, 8)], ids=["0", "1", "one"])
def test_vectors_with_no_spread(vectors):
    torch.testing.assert_close(round_trip(vectors, 4, torch.zeros(1, 8, 8)), vectors, atol=1e-3, rtol=0)


def test_a_basis_from_identical_vectors_serves_later_ones():
    later = 50 * normal(1, 100, 16)
    basis = Basis.fit(later[:, :1].repeat(1, 4, 1), torch.ones(1, 4, dtype=torch.bool), None)
    bits = torch.full((1, 100), 4, dtype=torch.uint8)
    assert (from_grid(*round_to_grid(later, bits, basis, None), bits, basis) - later).norm() < 0.2 * later.norm()


def test_a_basis_from_vectors_with_still_channels_serves_later_ones():
    """As with RoPE's slow channels, which hardly move within a first turn."""
    later, metric = normal(1, 400, 64), torch.eye(64)[None]
    basis = Basis.fit(later * torch.tensor([1e-3] * 8 + [1] * 56), torch.ones(1, 400, dtype=torch.bool), metric)
    bits = torch.full((1, 400), 4, dtype=torch.uint8)
    assert (from_grid(*round_to_grid(later, bits, basis, metric), bits, basis) - later).square().mean() < 0.04


def test_a_metric_of_zeros_shrinks_no_vector():
    vectors = normal(1, 100, 16)
    torch.testing.assert_close(round_trip(vectors, 8, torch.zeros(1, 16, 16)), vectors, atol=0.03, rtol=0)


def test_a_basis_ignores_the_vectors_that_are_not_counted():
    vectors = normal(1, 50, 8)
    counted = torch.arange(50)[None] >= 10
    ours = Basis.fit(vectors.where(counted[..., None], 100.0), counted, None)
    alone = Basis.fit(vectors[:, 10:], counted[:, 10:], None)
    torch.testing.assert_close((ours.mean, ours.scale), (alone.mean, alone.scale))
