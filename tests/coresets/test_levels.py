"""The record of each level of halving, and what happens when every trial fails."""

import math

import numpy as np
import pytest
import torch
from textbook import gram

from kvcompress import select
from kvcompress.coresets import BalanceKV, Halving, HalvingRecentred, Heads
from kvcompress.coresets.balancing import halving, tai
from kvcompress.coresets.balancing.gram import factor
from kvcompress.coresets.instances import sphere

KEYS, VALUES = sphere(64, 8, 2, np.random.default_rng(0))


def halve(method, rho, log, keys=KEYS, size=16):
    rngs = [np.random.default_rng(0)]
    heads = Heads(torch.tensor(keys)[None], torch.tensor(VALUES)[None], rngs, None, torch.tensor([float(rho)]))
    return method.select_sizes(heads, [size], log)[0]


def levels(method, rho, **options):
    log = []
    halve(method, rho, log, **options)
    return log


@pytest.mark.parametrize("method", [Halving(), HalvingRecentred(), BalanceKV()], ids=str)
def test_a_record_changes_no_selection(method):
    log = []
    assert torch.equal(halve(method, 2, log), halve(method, 2, None))
    assert [(level.held, level.trials, level.accepted) for level in log] == [(64, 1, True), (32, 1, True)]


def test_the_residual_is_what_the_factor_leaves_out_of_the_gram_matrix():
    rows = factor(KEYS, VALUES, 2, 5)
    truncated = levels(Halving(rank=5), 2)[0]
    assert truncated.rank == 5
    assert truncated.residual == pytest.approx(np.abs(gram(KEYS, VALUES, 2) - rows @ rows.T).max())
    assert levels(Halving(), 2)[0].residual < 1e-10
    assert levels(BalanceKV(), 2)[0].residual < 1e-10


def test_the_signed_sum_is_that_of_the_kept_half():
    log = []
    signs = -np.ones(64)
    signs[halve(Halving(rank=64), 0, log, size=32)[0]] = 1
    assert log[0].signed_sum == pytest.approx(math.sqrt(signs @ gram(KEYS, VALUES, 0) @ signs))


def test_balancekv_is_flagged_where_it_has_nothing_to_balance():
    def flags(rho, keys):
        level = levels(BalanceKV(), rho, keys=keys)[0]
        return level.degenerate, level.underflowed

    # These keys are equally long and sqrt(2) apart, so their correlations are about exp(-rho).
    apart = np.eye(64)
    assert flags(15, apart) == (False, False)
    assert flags(22, apart) == (True, False)

    # One long key leaves the others short and close together.
    clustered = 0.01 * KEYS
    clustered[0, 0] = 1
    assert flags(150, clustered) == (False, False)
    assert flags(250, clustered) == (False, True)


@pytest.mark.parametrize(("failures", "trials"), [(0, 1), (2, 3), (3, 4), (4, 4)])
def test_trials_are_counted_and_a_last_failure_is_told(failures, trials, monkeypatch, caplog):
    verdicts = iter([False] * failures + [True])
    monkeypatch.setattr(halving, "accepted", lambda moves, keys: np.array([next(verdicts)]))
    (level,) = levels(Halving(), 1, size=32)
    assert (level.trials, level.accepted) == (trials, failures < 4)
    assert ("failed its balance checks in all 4 trials" in caplog.text) == (failures == 4)


@pytest.mark.parametrize("failures", [3, 4])
def test_an_off_centre_subsample_is_drawn_again_and_a_last_failure_is_told(failures, monkeypatch, caplog):
    keys = np.repeat([[1.0], [-1.0]], 32, 0)
    lopsided = np.arange(16)[None]
    centred = np.arange(24, 40)[None]
    draws = iter([lopsided] * failures + [centred])
    for module in ("recursion", "halving"):
        monkeypatch.setattr(f"kvcompress.coresets.balancing.{module}.draw", lambda *_: next(draws).copy())
    chosen = select(keys, VALUES, 8, HalvingRecentred(cap=16), radius=1)
    assert (chosen.indices.min() >= 24) == (failures == 3)
    assert ("too large in all 4 draws" in caplog.text) == (failures == 4)


@pytest.mark.parametrize(("figure", "trials"), [(1.9, 1), (2.1, 2), (9, 4)])
def test_tais_constant_starts_at_two_and_doubles(figure, trials, monkeypatch):
    checks = []
    monkeypatch.setattr(tai, "grid_figure", lambda *_: checks.append(figure) or figure)
    tai.colour(np.zeros((8, 1)), np.ones((8, 1)), 1.0, 4, np.random.default_rng(0))  # one cell
    assert len(checks) == trials
