import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from textbook import gram, textbook_walk

from kvcompress.coresets.balancing.gram import exact_gram, factor
from kvcompress.coresets.balancing.halving import accepted
from kvcompress.coresets.balancing.per_query import greedy_signs
from kvcompress.coresets.balancing.walks import self_balancing
from kvcompress.coresets.balancing.walks.gram_schmidt import round_in_null_space, walk_gram, walk_rows
from kvcompress.coresets.instances import on_sphere, sphere


@pytest.mark.parametrize("rho", [0.0, 1.0, 6.0, 600.0])
def test_the_factor_and_the_block_gram_are_the_papers_matrix(rho):
    keys, values = sphere(60, 4, 3, np.random.default_rng(0))
    rows = factor(keys, values, rho, 60)
    np.testing.assert_allclose(rows @ rows.T, gram(keys, values, rho), atol=1e-10)
    np.testing.assert_allclose(exact_gram(keys[None], values[None], np.array([rho]))[0], rows @ rows.T, atol=1e-10)
    two = factor(keys, values, rho, 60, four_blocks=False)
    np.testing.assert_allclose(two @ two.T, 2 * gram(keys, values, rho) - (keys @ keys.T + 1) / 2, atol=1e-10)


def test_the_factor_stops_at_the_rank_or_the_cap():
    keys, values = sphere(50, 3, 2, np.random.default_rng(0))
    assert factor(keys, values, 0.0, 50).shape[1] == 1 + 3 + 2
    assert factor(keys, values, 2.0, 7).shape[1] == 7


@given(st.integers(1, 400), st.integers(1, 12), st.floats(-0.9, 0.9), st.booleans())
def test_the_null_space_walk_rounds_all_but_r_and_keeps_the_sum(count, rank, start, duplicates):
    rng = np.random.default_rng(count)
    rows = rng.normal(size=(count, rank)) * 10.0 ** -np.arange(rank)
    rows = rows[rng.integers(min(count, 3), size=count)] if duplicates else rows
    point = round_in_null_space(rows, np.full(count, start), rng.random(count))
    assert np.abs(point).max() <= 1 and (np.abs(point) < 1).sum() <= rank
    np.testing.assert_allclose((point - start) @ rows / np.abs(rows).max(0), 0, atol=1e-6)


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("form", ["rows", "gram"])
def test_the_fast_walk_is_unbiased_with_the_textbooks_variance(form, start):
    rng = np.random.default_rng(1)
    runs = 400
    rows = on_sphere(24, 6, rng)
    begin = np.full(24, start)

    def fast():
        order = rng.permutation(24)
        mixed = rows[order]
        coins = rng.random((2, 24))
        signs = walk_rows(mixed, begin, coins) if form == "rows" else walk_gram(mixed @ mixed.T, begin, coins[0])
        return signs[order.argsort()]

    ours = np.array([fast() for _ in range(5 * runs)])
    theirs = np.array([textbook_walk(rows, rng, begin) for _ in range(runs)])
    assert set(ours.ravel()) == {-1, 1}
    assert np.abs(ours.mean(0) - start).max() < 4 / np.sqrt(5 * runs)
    covariance = np.cov(((ours - start) @ rows).T)
    reference = np.cov(((theirs - start) @ rows).T)
    assert np.trace(covariance) == pytest.approx(np.trace(reference), rel=0.2)
    assert np.linalg.eigvalsh(covariance).max() < 1  # the sharp constant; independent signs give about 4


def test_with_independent_rows_the_walk_has_the_textbooks_correlations():
    rng = np.random.default_rng(2)
    rows = on_sphere(4, 4, rng)
    orders = [rng.permutation(4) for _ in range(3000)]
    ours = np.array([walk_gram(rows[o] @ rows[o].T, np.zeros(4), rng.random(4))[o.argsort()] for o in orders])
    theirs = np.array([textbook_walk(rows, rng) for _ in range(3000)])
    assert np.abs(np.triu(np.cov(theirs.T), 1)).max() > 0.25
    np.testing.assert_allclose(np.cov(ours.T), np.cov(theirs.T), atol=0.09)


def test_each_rejection_check_can_fail():
    keys = np.repeat([[1.0], [-1.0]], 20, 0)
    balanced = np.tile([1.0, -1.0], 20)
    by_count = np.ones(40)
    by_key = keys[:, 0]
    assert accepted(np.stack([balanced, by_count, by_key]), np.stack([keys] * 3)).tolist() == [True, False, False]


def test_the_self_balancing_walk_is_the_same_from_rows_and_from_their_gram():
    rng = np.random.default_rng(0)
    rows = on_sphere(400, 3, rng)
    start = np.full(400, 0.2)
    coins = rng.random(400)
    signs = self_balancing.walk_rows(rows, start, coins, 0.5)
    assert (signs == self_balancing.walk_grams((rows @ rows.T)[None], start[None], coins[None], 0.5)[0]).all()
    assert np.linalg.norm((signs - start) @ rows) < 4  # independent signs give about 20


@given(st.lists(st.floats(-5, 5), min_size=1))
def test_greedy_signs_keep_every_partial_sum_within_the_largest_term(terms):
    terms = np.array(terms)
    assert np.abs(np.cumsum(greedy_signs(terms) * terms)).max() <= np.abs(terms).max() + 1e-12
