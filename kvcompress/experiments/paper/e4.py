"""E4: how the error falls with size on synthetic heads, where rho is small; and the separation instance.

Unlike the paper, which runs ten seeds, the preset "small" runs three. We also add two checks: halving with no cap, and
the fixed-dimension construction at d_k = 2. There the size grows no faster than e^rho, as the theorem says, but `tai`
is no better than `halving`.
"""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, ClassVar

import numpy as np
import torch

from kvcompress.coresets import METHODS, Halving, Heads, Uniform, instances, method_name
from kvcompress.coresets.balancing.gram import factor
from kvcompress.coresets.balancing.per_query import greedy_signs
from kvcompress.coresets.balancing.recursion import PAPER_CAP
from kvcompress.coresets.balancing.tai import Tai, colour
from kvcompress.coresets.balancing.walks.gram_schmidt import balanced_signs
from kvcompress.experiments.harness.experiment import Experiment
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.harness.settings import setting
from kvcompress.experiments.paper.metrics import Errors
from kvcompress.experiments.paper.published import OBLIVIOUS
from kvcompress.experiments.paper.reports.e4 import scaling_report
from kvcompress.storage.entries import KVEntries

FAMILIES = {"sphere": instances.sphere, "clustered": instances.clustered}


@dataclass(frozen=True)
class Settings:
    methods: tuple[str, ...] = OBLIVIOUS  # only these query-oblivious ones can run
    families: tuple[str, ...] = tuple(FAMILIES)  # of synthetic heads: see `coresets.instances`
    key_dims: tuple[int, ...] = (2, 8, 64)  # d_k
    value_dims: tuple[int, ...] = (1, 8)  # d_v
    rhos: tuple[float, ...] = (1.0, 2.0, 4.0, 6.0)  # the norms of the queries, since the keys fill the unit ball
    pairs: int = setting(65536, least=64)  # KV entries in each head
    queries: int = 2000  # the error is the worst over this many random queries
    seeds: int = 3  # each draws new heads and queries
    eps: float = 0.1  # the report fits the size at which the error reaches this
    separation_dims: tuple[int, ...] = setting((256, 1024, 4096), least=0)  # that instance's sizes
    separation_seeds: int = 8  # walks on each of them
    uncapped_rhos: tuple[float, ...] = setting((1.0,), least=0)  # on the sphere, d_k = 8, d_v = 1
    tai_rhos: tuple[float, ...] = setting((1.0, 2.0, 4.0, 6.0), least=0)  # d_k = 2, d_v = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "methods", tuple(dict.fromkeys(map(method_name, self.methods))))
        wrong = set(self.methods).difference(OBLIVIOUS) | set(self.families).difference(FAMILIES)
        if wrong:
            raise ValueError(
                f"E4 does not run {min(wrong)!r}. It has {', '.join(OBLIVIOUS)}, on {' or '.join(FAMILIES)}."
            )


class Scaling(Experiment):
    name = "e4"
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"key_dims": (2, 8), "value_dims": (1,), "pairs": 4096, "queries": 500, "seeds": 1}
        | {"separation_dims": (256,), "tai_rhos": (1.0, 2.0, 4.0)},
        "small": {},
        "paper": {"seeds": 10},
    }

    def inputs(self) -> dict[str, Any]:
        return {}

    @cached_property
    def plan(self) -> dict[str, Callable[[], Iterator[Row]]]:
        settings = self.settings
        plan: dict[str, Callable[[], Iterator[Row]]] = {}
        methods = {name: METHODS[name]() for name in settings.methods}
        for seed in range(settings.seeds):
            for family, key_dim, value_dim in product(settings.families, settings.key_dims, settings.value_dims):
                sweep = partial(self._sweep, "grid", family, key_dim, value_dim, settings.rhos, methods, seed)
                plan[f"{family} dk={key_dim} dv={value_dim} seed={seed}"] = sweep
            if settings.uncapped_rhos:
                three = {"uniform": Uniform(), "halving": Halving(), "halving, no cap": Halving(cap=None)}
                plan[f"uncapped seed={seed}"] = partial(
                    self._sweep, "uncapped", "sphere", 8, 1, settings.uncapped_rhos, three, seed
                )
            if settings.tai_rhos:
                plan[f"tai seed={seed}"] = partial(self._fixed_dimension, seed)
        return plan | {f"separation dk={dim}": partial(self._separation, dim) for dim in settings.separation_dims}

    def units(self) -> list[str]:
        return list(self.plan)

    def measure(self, unit: str) -> Iterator[Row]:
        return self.plan[unit]()

    def report(self, rows: list[Row]) -> Report:
        return scaling_report(rows, self.settings.eps, self.settings.pairs)

    def _instance(self, family: str, key_dim: int, value_dim: int, seed: int) -> list[np.ndarray]:
        """Draw keys, values and unit queries. They depend on no earlier unit, so a run can resume anywhere."""
        keys, values = FAMILIES[family](self.settings.pairs, key_dim, value_dim, np.random.default_rng(seed))
        query_rng = np.random.default_rng([seed, key_dim, value_dim])
        return [keys, values, instances.on_sphere(self.settings.queries, key_dim, query_rng)]

    def _sweep(
        self,
        kind: str,
        family: str,
        key_dim: int,
        value_dim: int,
        rhos: list[float],
        methods: dict[str, Any],
        seed: int,
    ) -> Iterator[Row]:
        keys, values, directions = map(torch.from_numpy, self._instance(family, key_dim, value_dim, seed))
        halved = [len(keys) // 2**halvings for halvings in range(14, 1, -1)]
        sizes = [size for size in halved if size >= 4]
        about = {"kind": kind, "family": family, "key_dim": key_dim, "value_dim": value_dim, "seed": seed}
        errors = [Errors(keys, values, rho * directions) for rho in rhos]
        entries = KVEntries.plain(keys, values)
        for name, method in methods.items():
            # Each rho is a head of one batch, so that their walks share the cores.
            rngs = [np.random.default_rng(zlib.crc32(f"{about} {name} {rho}".encode())) for rho in rhos]
            batch = len(rhos), -1, -1
            heads = Heads(keys.expand(batch), values.expand(batch), rngs, query_radius=torch.tensor(rhos))
            for size, chosen in zip(sizes, method.select_sizes(heads, sizes), strict=True):
                at_cap = size >= (getattr(method, "cap", None) or math.inf)
                for rho, error, indices in zip(rhos, errors, chosen, strict=True):
                    worst = error(entries[indices]).max().item()
                    yield about | {"method": name, "rho": rho, "size": size, "worst": worst, "at_cap": at_cap}

    def _fixed_dimension(self, seed: int) -> Iterator[Row]:
        rhos = self.settings.tai_rhos
        yield from self._sweep("fixed_dimension", "sphere", 2, 1, rhos, {"tai": Tai(), "halving": Halving()}, seed)
        keys, values, directions = self._instance("sphere", 2, 1, seed)
        keys = keys[:PAPER_CAP]
        values = values[:PAPER_CAP]
        rng = np.random.default_rng([seed, 1])
        for rho in rhos:
            signs, figure = colour(keys, values, rho, (len(keys) + 1) // 2, rng)
            weights = np.exp(rho * (directions @ keys.T - 1))
            signings = {"tai": signs, "halving": balanced_signs(factor(keys, values, rho), rng)}
            for name, signing in signings.items():
                row = {"kind": "discrepancy", "method": name, "rho": rho, "seed": seed}
                yield row | {"discrepancy": np.abs(weights @ signing).max(), "grid": figure if name == "tai" else None}

    def _separation(self, dim: int) -> Iterator[Row]:
        keys, values = instances.separation(dim)
        rows = factor(keys, values, 1.0)
        for seed in range(self.settings.separation_seeds):
            rng = np.random.default_rng([seed, dim])
            order = rng.permutation(dim)
            signs = balanced_signs(rows[order], rng)[order.argsort()]
            query, witness = instances.separation_witness(signs, 1.0)
            terms = np.exp(keys @ query)
            row = {"kind": "separation", "key_dim": dim, "seed": seed, "sign_sum": signs.sum()}
            yield row | {"walk": witness, "greedy": abs(greedy_signs(terms) @ terms)}
