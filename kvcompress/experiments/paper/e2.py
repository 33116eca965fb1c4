"""E2: every method shrinks real KV heads to the same sizes, and we compare their attention errors.

The errors are measured on two *populations* of queries: the real decoding queries, and random ones on a sphere of the
same radius. Unlike the paper, we also run `rehearsal`. Here it works on one head, is fitted only to the prefill's
queries with RoPE shifted ahead, and keeps its weights.
"""

import hashlib
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch

from kvcompress.compression.one_head import coresets, one_head
from kvcompress.coresets import METHODS, Heads, Method, method_name
from kvcompress.coresets.balancing.gram import exact_gram, factor
from kvcompress.coresets.balancing.levels import (
    CORRELATED_ENTRIES,
    Level,
    exponential_correlation,
    gram_diagonal,
    largest_correlation,
)
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import PAPER_CAP, Halver
from kvcompress.coresets.instances import on_sphere
from kvcompress.coresets.uniform import draw
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper.capture import capture
from kvcompress.experiments.paper.dumps import HeadDump
from kvcompress.experiments.paper.metrics import Errors, concentration, key_radius
from kvcompress.experiments.paper.published import E2_METHODS, QUERY_AWARE
from kvcompress.experiments.paper.reports.e1 import head_name
from kvcompress.experiments.paper.reports.e2 import matched_size_report
from kvcompress.experiments.paper.sampled_heads import SampledHeadsExperiment, SampledHeadsSettings
from kvcompress.storage.entries import KVEntries


@dataclass(frozen=True)
class Settings(SampledHeadsSettings):
    methods: tuple[str, ...] = (*E2_METHODS, "rehearsal")  # "uniform" is always added
    keep: tuple[float, ...] = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4)  # the shares of KV entries to keep
    seeds: int = 3  # the methods that see the real queries get only one
    steps: int = 128  # decode steps, which give the real queries
    sphere_queries: int = 10_000  # how many random queries

    def __post_init__(self) -> None:
        names = ("uniform", *map(method_name, self.methods))  # every comparison is with uniform sampling
        object.__setattr__(self, "methods", tuple(dict.fromkeys(names)))


class MatchedSize(SampledHeadsExperiment):
    name = "e2"
    Settings = Settings
    make_report = matched_size_report
    presets: ClassVar = {
        "smoke": {"prompts": 1, "seeds": 2, "steps": 34, "sphere_queries": 1000},
        "small": {},
        "paper": {"prompts": 6, "seeds": 10},
    }

    def units(self) -> list[str]:
        return [f"{head_name(*head)} {prompt}" for prompt in self.prompts for head in self.heads]

    def measure(self, unit: str) -> Iterator[Row]:
        head, prompt = unit.split(" ", 1)
        dump = self._dump(head, prompt)
        settings = self.settings
        unit_seed = zlib.crc32(unit.encode())
        count = len(dump.keys)
        rng = np.random.default_rng(unit_seed)
        about = {"head": head, "prompt": prompt, "pairs": count, "rho": dump.query_radius * key_radius(dump.keys)}
        participation, top = concentration(dump.keys, dump.queries)
        kernel = _kernel_census(dump, rng)
        yield {"kind": "instance", **about, "participation": participation, "top_mass": top, **kernel}

        sphere = torch.from_numpy(on_sphere(settings.sphere_queries, dump.keys.shape[1], rng)) * dump.query_radius
        populations = {
            "real": Errors(dump.keys, dump.values, dump.queries),
            "sphere": Errors(dump.keys, dump.values, sphere),
        }
        sizes = [min(count - 1, max(1, int(keep * count))) for keep in settings.keep]
        for name in settings.methods:
            method = METHODS[name]()
            queries = dump.prompt_queries if name == "rehearsal" else dump.queries  # it never sees the real ones
            for seed in range(1 if name in QUERY_AWARE else settings.seeds):
                stream = zlib.crc32(f"{name} {seed}".encode(), unit_seed)
                heads = one_head(dump.keys, dump.values, queries, dump.query_radius, stream, method)
                chosen, levels = _coresets_and_levels(method, heads, sizes)
                for number, level in enumerate(levels, 1):
                    yield {"kind": "level", **about, "method": name, "seed": seed, "level": number, **asdict(level)}
                for keep, coreset in zip(settings.keep, chosen, strict=True):
                    row = {"kind": "cell", **about, "method": name, "keep": keep, "size": len(coreset), "seed": seed}
                    for population, errors in populations.items():
                        error = errors(coreset)
                        row |= {population: error.max().item(), f"{population}_mean": error.mean().item()}
                    yield row

    def _dump(self, head: str, prompt: str) -> HeadDump:
        """Load a head's dump. If it is missing, one run of the model writes the dumps of all the chosen heads."""
        source = f"{self.workspace.identity} {prompt} {self.prompts[prompt].length} {self.settings.steps}"
        digest = hashlib.sha256(source.encode()).hexdigest()[:12]

        def path(name: str) -> Path:
            return self.workspace.out / "dumps" / f"{name}-{digest}.safetensors"

        if not path(head).exists():
            ids = self.ids_of(self.prompts[prompt], self.prompts[prompt].length)
            captured = capture(self.workspace.model, ids, self.settings.steps)
            for chosen in self.heads:
                HeadDump.of(captured, *chosen).save(path(head_name(*chosen)))
        return HeadDump.load(path(head))


def _coresets_and_levels(method: Method, heads: Heads, sizes: list[int]) -> tuple[list[KVEntries], list[Level]]:
    levels: list[Level] = []
    if not isinstance(method, Halver):
        return coresets(method, heads, sizes), levels
    entries = KVEntries.plain(heads.keys[0], heads.values[0])
    return [entries[indices[0]] for indices in method.select_sizes(heads, sizes, levels)], levels


def _kernel_census(dump: HeadDump, rng: np.random.Generator) -> Row:
    """Measure whether the Gram matrix leaves the walk anything to balance.

    Unlike the paper, which does not give the size of the sample for its correlations, we take 1024 entries.
    """
    points = Points.of(Heads(dump.keys[None], dump.values[None], [rng], query_radius=torch.tensor([dump.query_radius])))
    points = points.take(draw(points.keys.shape[1], min(points.keys.shape[1], PAPER_CAP), points.rngs))
    keys = points.keys[0]
    values = points.values[0]
    rho = points.rho[0]
    rows = factor(keys, values, rho)
    diagonal = gram_diagonal(keys, values, rho, four_blocks=True)

    sample = points.take(draw(len(keys), min(len(keys), CORRELATED_ENTRIES), points.rngs))
    gram = exact_gram(sample.keys, sample.values, sample.rho)[0]
    return {
        "rank": rows.shape[1],
        "residual": float((diagonal - (rows**2).sum(1)).max() / diagonal.max()),
        "correlation": largest_correlation(gram),
        "exponential_correlation": exponential_correlation(sample.keys[0], sample.values[0], rho),
    }
