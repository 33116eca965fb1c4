import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvcompress import select
from kvcompress.coresets import bounds, instances
from kvcompress.coresets.balancing import tai


def attention(queries, keys, values):
    weights = np.exp(queries @ keys.T)
    return weights @ values / weights.sum(1, keepdims=True)


def worst(keys, values, queries, indices):
    return np.linalg.norm(
        attention(queries, keys[indices], values[indices]) - attention(queries, keys, values), axis=1
    ).max()


def test_the_envelope_has_the_papers_thresholds():
    """At eps = 0.1 and dimension 128 the discrepancy branch is below 4096 only for rho < 2.9, and 1e5 for rho < 6."""
    for entries, rho in ((4096, 2.9), (1e5, 6.0)):
        assert (
            bounds.log_discrepancy_size(rho - 0.15, 0.1, 128, 128)
            < math.log(entries)
            < bounds.log_discrepancy_size(rho, 0.1, 128, 128)
        )
    assert math.exp(bounds.log_sampling_size(0, 0.1, 2048)) == pytest.approx(204_800)
    assert math.exp(bounds.log_envelope(10**9, 0, 0.5, 10**6, 10**6)) == pytest.approx(128)
    assert math.exp(bounds.log_envelope(10**9, 9, 1, 10**9, 1, tai_constant=0)) == pytest.approx(56 * math.exp(9.25))


def test_no_bound_overflows_at_rho_600():
    assert bounds.log_envelope(4096, 600, 0.1, 128, 128) == math.log(4096)
    assert bounds.spell(bounds.log_sampling_size(600, 0.1)) == "1.8e525"
    assert bounds.log_code_floor(600, 1e-4, 10**10, 4) == pytest.approx(599 + math.log(4 / (80e-4 * math.sqrt(10))))
    assert bounds.log_transferred_floor(4096, 600, 0.1) == math.log(4096)
    assert bounds.log_transferred_floor(4096, 1, 0.01, dimension_exponent=4) == pytest.approx(math.log(100**0.75))


@pytest.mark.parametrize(
    ("method", "options", "rho", "count", "size"),
    [
        ("uniform", {"eps": 0.5}, 1, 20_000, math.ceil(128 * math.e**2 / 0.25)),
        ("per_query", {"eps": 0.1}, 1, 20_000, 625),
        ("halving", {"eps": 1}, 0.01, 100_000, 50_000),
        ("halving", {"eps": 1, "delta": 0.1}, 0.01, 100_000, 12_500),
        ("halving_recentred", {"eps": 1}, 0.01, 100_000, math.ceil(2048 * math.exp(0.02))),
    ],
)
def test_the_stopping_rules(method, options, rho, count, size):
    rng = np.random.default_rng(0)
    keys, values = instances.sphere(count, 2, 1, rng)
    queries = rho * instances.on_sphere(20, 2, rng)
    chosen = select(keys, values, method=method, queries=queries, **options)
    assert abs(len(chosen.indices) - size) <= 4 * bounds.SUBGAUSSIAN and "with probability" in chosen.note
    assert worst(keys, values, queries[:1] if method == "per_query" else queries, chosen.indices) < min(
        options["eps"], 0.07
    )


@pytest.mark.parametrize("method", ["halving", "halving_recentred", "uniform", "per_query"])
def test_at_real_rho_all_entries_are_kept_and_it_says_why(method):
    keys, values = instances.sphere(500, 8, 1, np.random.default_rng(0))
    chosen = select(keys, values, eps=0.1, method=method, queries=600 * np.eye(8)[:1])
    assert torch.equal(chosen.indices, torch.arange(500)) and "All 500 entries are kept: at rho = 600" in chosen.note


@given(st.lists(st.sampled_from([-1.0, 1.0]), min_size=2, max_size=40), st.floats(0.1, 1.4))
def test_every_signing_of_the_separation_instance_has_a_witness(signs, rho):
    signs = np.array(signs)
    query, value = instances.separation_witness(signs, rho)
    assert np.linalg.norm(query) == pytest.approx(rho)
    assert abs(signs @ np.exp(instances.separation(len(signs))[0] @ query)) == pytest.approx(value)
    assert value >= rho * math.sqrt(len(signs)) / math.e


def test_the_mean_floor():
    error = worst(*instances.mean_floor(20), np.zeros((1, 1)), np.arange(5))
    assert error == pytest.approx(math.sqrt(1 / 5 - 1 / 20)) and math.exp(
        bounds.log_mean_floor(error, 20)
    ) == pytest.approx(5)


def test_the_spherical_code_hides_bits_that_attention_reads_back():
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(6, 3))
    (keys, values), queries = instances.spherical_code(bits, 2000, 6, rng)
    np.testing.assert_allclose(keys.mean(0), 0, atol=1e-12)
    assert (np.abs(np.exp(queries @ keys.T) @ values) > math.exp(6) / 2).tolist() == bits.astype(bool).tolist()
    with pytest.raises(ValueError, match="No code"):
        instances.spherical_code(bits, 2, 6, rng)


@given(st.floats(0.1, 20), st.integers(0, 99))
def test_the_lift_the_transfer_and_the_encoding_are_exact(rho, seed):
    rng = np.random.default_rng(seed)
    keys, queries = (instances.on_sphere(9, 3, rng) * rng.random((9, 1)) * radius for radius in (1, rho))
    lifted_keys, lifted_queries = instances.two_slack_lift(keys, queries, rho)
    np.testing.assert_allclose(np.linalg.norm([lifted_keys, lifted_queries], axis=2), 1)
    np.testing.assert_allclose(rho * lifted_queries @ lifted_keys.T, queries @ keys.T, atol=1e-12)

    x = np.hstack([queries, np.zeros((9, 1))]) / math.sqrt(2 * rho)
    logits = (queries**2).sum(1)[:, None] / (2 * rho) + rho / 2 - ((x[:, None] - tai.transfer(keys, rho)) ** 2).sum(2)
    np.testing.assert_allclose(logits, queries @ keys.T, atol=1e-10)

    values = rng.uniform(-1, 1, (9, 1))
    np.testing.assert_allclose(np.exp(-(tai.encode(values) ** 2).sum(1)), (3 + values[:, 0]) / 4)
    np.testing.assert_allclose(((tai.encode(values) - [0.5, 0]) ** 2).sum(1), 0.25)


@pytest.mark.parametrize(("count", "size", "rho"), [(301, 151, 6), (300, 150, 40), (300, 200, 6), (300, 150, 0)])
def test_the_colouring_is_globally_balanced(count, size, rho):
    rng = np.random.default_rng(0)
    signs, _ = tai.colour(*instances.sphere(count, 2, 1, rng), rho, size, rng)
    assert set(signs) == {-1, 1} and (signs > 0).sum() == size


def test_the_grid_figure_is_the_weighted_gaussian_sum():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (30, 2))
    signs = rng.choice([-1.0, 1.0], 30)
    grid = list(itertools.product([-2.0, 0.5], repeat=2))
    expected = max(abs(signs @ np.exp(-((points - x) ** 2).sum(1))) * math.exp(np.dot(x, x) / 3) for x in grid)
    assert tai.grid_figure(points, signs, np.array(grid)) == pytest.approx(expected)


def test_tai_beats_uniform_sampling():
    rng = np.random.default_rng(0)
    keys, values = instances.sphere(2000, 2, 1, rng)
    queries = 2 * instances.on_sphere(100, 2, rng)
    errors = [
        np.mean(
            [worst(keys, values, queries, select(keys, values, 400, m, radius=2, seed=s).indices) for s in range(3)]
        )
        for m in ("tai", "uniform")
    ]
    assert errors[0] < 0.4 * errors[1]
