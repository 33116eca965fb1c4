import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvcompress import select
from kvcompress.coresets import METHODS, BalanceKV, Halving, Heads, Rehearsal
from kvcompress.coresets.balancing import halving
from kvcompress.coresets.balancing.walks import gram_schmidt
from kvcompress.coresets.instances import on_sphere, sphere
from kvcompress.coresets.merge_reduce import merge_and_reduce

EVERY = [*METHODS, Halving(block=16), BalanceKV(block=16), Rehearsal(subset=True)]


def instance(count, key_dim=4, value_dim=2, rho=1.0, seed=0, queries=50):
    rng = np.random.default_rng(seed)
    return *map(torch.tensor, sphere(count, key_dim, value_dim, rng)), torch.tensor(
        rho * on_sphere(queries, key_dim, rng)
    )


def worst(keys, values, queries, chosen):
    approximate = (queries @ chosen.keys.T + chosen.log_weights).softmax(1) @ chosen.values
    return (approximate - (queries @ keys.T).softmax(1) @ values).norm(dim=1).max().item()


@pytest.mark.parametrize("method", EVERY, ids=str)
@given(count=st.integers(2, 150), share=st.floats(0, 1), cap=st.sampled_from([None, 40]))
def test_exactly_the_size_asked_for(method, count, share, cap):
    keys, values, queries = instance(count)
    size = max(1, round(share * count))
    chosen = select(keys, values, size, method, queries=queries, cap=cap)
    assert chosen.indices.tolist() == sorted(set(chosen.indices.tolist()) & set(range(count)))
    assert len(chosen.indices) == len(chosen.keys) == size
    assert method == "rehearsal" or torch.equal(chosen.values, values[chosen.indices])


@pytest.mark.parametrize("method", EVERY, ids=str)
@pytest.mark.parametrize("case", ["rho 600", "duplicates", "identical", "zero values", "radius 0"])
def test_hard_instances_stay_finite(method, case):
    keys, values, queries = instance(300, rho={"rho 600": 600, "radius 0": 0}.get(case, 3))
    keys = {"duplicates": keys[:5].repeat(60, 1), "identical": keys[:1].repeat(300, 1)}.get(case, keys)
    values = values * (case != "zero values")
    chosen = select(keys, values, 37, method, queries=queries)
    assert len(set(chosen.indices.tolist())) == 37 and math.isfinite(worst(keys, values, queries, chosen))


@pytest.mark.parametrize("rho", [1, 2])
def test_halving_beats_uniform_as_in_the_paper(rho):
    errors = {"halving": [], "uniform": []}
    for seed in range(5):
        keys, values, queries = instance(65536, 8, 8, rho, seed, queries=200)
        for method, found in errors.items():
            found.append(worst(keys, values, queries, select(keys, values, 1024, method, radius=rho, seed=seed)))
    assert 0.25 < np.median(errors["halving"]) / np.median(errors["uniform"]) < 0.55


@pytest.mark.parametrize(
    ("method", "ratio"),
    [
        ("halving", 0.2),
        ("halving_recentred", 0.2),
        (Halving(block=128), 0.4),
        (BalanceKV(block=128), 0.7),
        ("kernel_halving", 0.7),
    ],
    ids=str,
)
def test_balancing_pays_at_an_uneven_size(method, ratio):
    keys, values, queries = instance(3000, 3, 1)

    def typical(method):
        return np.mean(
            [worst(keys, values, queries, select(keys, values, 700, method, radius=1, seed=s)) for s in range(6)]
        )

    assert typical(method) < ratio * typical("uniform")


def test_every_level_comes_from_one_recursion():
    keys, values, _ = instance(512)
    heads = Heads(keys[None], values[None], [np.random.default_rng(0)], None, torch.ones(1))
    small, large = (set(level[0].tolist()) for level in Halving().select_sizes(heads, [32, 128]))
    assert small < large


def test_a_rejected_signing_is_drawn_again_up_to_four_times(monkeypatch):
    walks = []
    walk = gram_schmidt.walk_rows
    monkeypatch.setattr(halving, "accepted", lambda moves, keys: np.array([False]))
    monkeypatch.setattr(gram_schmidt, "walk_rows", lambda *args: walks.append(walk(*args)) or walks[-1])
    select(*instance(64)[:2], 32, radius=1)
    assert len(walks) == len({signs.tobytes() for signs in walks}) == 4


def test_heavy_hitter_is_the_papers_oracle():
    keys, values, queries = instance(200, rho=5)
    expected = (queries @ keys.T).softmax(1).mean(0).argsort(descending=True)[:20].sort().values
    assert torch.equal(select(keys, values, 20, "heavy_hitter", queries=queries).indices, expected)


def test_per_query_is_accurate_at_its_query_and_uses_no_randomness():
    keys, values, queries = instance(4096, 8, 1, rho=2)
    first, second = (select(keys, values, 1024, "per_query", queries=queries, seed=seed) for seed in (0, 1))
    assert torch.equal(first.indices, second.indices)
    assert worst(keys, values, queries[:1], first) < 0.005


def test_the_choice_ignores_translation_and_scale():
    keys, values, _ = instance(100)
    assert torch.equal(
        select(keys, values, 25, radius=2).indices, select(4 * keys + 8, 2 * values, 25, radius=0.5).indices
    )


def test_the_seed_alone_decides():
    keys, values, _ = instance(200)
    first, again, other = (select(keys.numpy(), values.tolist(), 50, radius=1, seed=s).indices for s in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@given(st.lists(st.sampled_from([1, 2, 3.5, 4, 7]), min_size=2, max_size=60), st.floats(0, 1))
def test_merge_and_reduce_keeps_the_mass_and_halves_only_equal_weights(weights, share):
    log_weights = torch.tensor([weights, weights[::-1]]).float().log()
    size = max(1, int(share * (len(weights) - 1)))
    current = log_weights.clone()

    def sample(members, count):
        held = current.gather(1, members)
        if size >= 8:  # below that, lone entries of different levels may be joined outside `sample`
            torch.testing.assert_close(held, held[:, :1].expand_as(held))
        current.scatter_(1, members[:, :count], held[:, :count] + math.log(members.shape[1] / count))
        return members[:, :count]

    indices, new = merge_and_reduce(log_weights, size, sample, np.random.default_rng(0))
    assert [len(set(head)) for head in indices.tolist()] == [size, size]
    assert new.exp().sum(1).tolist() == pytest.approx([sum(weights)] * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 0}, "size must be"),
        ({"size": 2.5}, "size must be"),
        ({"size": 11}, "there are only 10 "),
        ({"size": None}, "either size"),
        ({"eps": 0.1}, "either size"),
        ({"method": "snap"}, "Unknown method.*halving.*uniform"),
        ({"radius": None}, "radius, or queries"),
        ({"radius": math.nan}, "radius must be"),
        ({"method": "heavy_hitter"}, "Give queries"),
        ({"keys": torch.full((10, 4), torch.nan)}, "keys are non-finite"),
        ({"values": torch.ones(9, 2)}, "10 keys but 9 values"),
        ({"keys": torch.ones(2, 10, 4)}, "one head"),
        ({"queries": torch.ones(3, 5)}, "must agree"),
        ({"cap": 0}, "cap must be"),
        ({"delta": 0.1}, "goes with eps"),
        ({"size": None, "eps": 0.1, "method": "balancekv"}, "no stopping rule"),
        ({"method": "tai"}, "keys of up to 3"),
    ],
)
def test_bad_input(change, message):
    keys, values, _ = instance(10)
    with pytest.raises(ValueError, match=message):
        select(**{"keys": keys, "values": values, "size": 5, "radius": 1.0, **change})
