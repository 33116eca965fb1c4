"""E1: the census of rho over every layer and KV head.

Unlike the paper, which says nothing of memory, we hold one prompt's tensors at a time, but the whole corpus and all
rows.
"""

import logging
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

from kvcompress.experiments.harness.experiment import Workspace
from kvcompress.experiments.harness.results import Row, read_json
from kvcompress.experiments.harness.settings import setting
from kvcompress.experiments.paper.capture import capture
from kvcompress.experiments.paper.metrics import key_radius
from kvcompress.experiments.paper.prompts import SHORTEST_PROMPT, Prompt, bucket_prompts, fills
from kvcompress.experiments.paper.real_model import RealModelExperiment
from kvcompress.experiments.paper.reports.e1 import census_report

_LEAST_QUERIES = 100  # for a 99th percentile

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    lengths: tuple[int, ...] = (2048, 4096)  # the buckets of documents, in tokens
    short_lengths: tuple[int, ...] = setting((512,), least=0)  # prompts are also cut to these
    per_length: int = 2  # documents in each bucket
    controls: int = setting(2, least=0)  # prompts of random tokens
    steps: int = 64  # decode steps, whose queries give the query radius

    def __post_init__(self) -> None:
        for name in ("lengths", "short_lengths"):
            if any(length < SHORTEST_PROMPT for length in getattr(self, name)):
                raise ValueError(f"Each of {name} must be {SHORTEST_PROMPT} tokens or more.")


def settings_in_folder(workspace: Workspace) -> dict[str, Any]:
    """The settings of the census that is already in the output folder, if there is one."""
    path = workspace.out / Census.name / "settings.json"
    stored = read_json(path) if path.exists() else {}
    return {name: stored[name] for name in Settings.__dataclass_fields__ if name in stored}


class Census(RealModelExperiment):
    name = "e1"
    Settings = Settings
    make_report = census_report
    presets: ClassVar = {
        "smoke": {"lengths": (512,), "short_lengths": (256,), "per_length": 1, "controls": 1, "steps": 34},
        "small": {},
        "paper": {
            "lengths": (4096, 8192, 16384, 32768),
            "short_lengths": (512, 1024, 2048),
            "per_length": 50,
            "controls": 50,
        },
    }

    def fit_defaults(self, given: Collection[str]) -> None:
        """Take enough steps for the percentile, and lengths that the model's context holds."""
        least = math.ceil(_LEAST_QUERIES / self.facts.group)
        if self.facts.room(least) < SHORTEST_PROMPT:
            raise ValueError(
                f"The census needs {least} decode steps after a prompt, but the model sees only {self.facts.context} "
                "tokens at once. Use a model with a longer context."
            )
        if "steps" not in given:
            fits = self.facts.room(self.settings.steps) >= SHORTEST_PROMPT
            self.settings = replace(self.settings, steps=max(least, self.settings.steps) if fits else least)
        if self.settings.steps < least:  # Gate: the percentile has enough queries.
            raise ValueError(
                f"A 99th percentile of {self.settings.steps * self.facts.group} queries only copies their maximum. "
                f"Set steps={least} or more, or leave steps out."
            )
        self.check_room(least)

        resumes = settings_in_folder(self.workspace).get("lengths") == list(self.settings.lengths)
        if "lengths" not in given and not resumes:
            self._halve_lengths_to_fit()

    def _halve_lengths_to_fit(self) -> None:
        lengths = self.settings.lengths
        while not fills(self.facts.room(self.settings.steps), max(lengths)):
            lengths = tuple(sorted({max(SHORTEST_PROMPT, length // 2) for length in lengths}))
        if lengths != self.settings.lengths:
            listed = ",".join(map(str, lengths))
            logger.warning(
                "The model sees %d tokens at once, so the census takes lengths=%s.", self.facts.context, listed
            )
            self.settings = replace(self.settings, lengths=lengths)

    @cached_property
    def plan(self) -> dict[str, tuple[Prompt, int | None]]:
        """Each unit's prompt, and the short length that it is cut to, if any."""
        settings = self.settings
        prompts = bucket_prompts(
            self.workspace.documents, self.workspace.tokenizer, settings.lengths, settings.per_length, settings.controls
        )
        plan: dict[str, tuple[Prompt, int | None]] = {prompt.name: (prompt, None) for prompt in prompts}
        for length in settings.short_lengths:
            plan |= {f"{prompt.name} @{length}": (prompt, length) for prompt in prompts if length < prompt.length}
        return plan

    def units(self) -> list[str]:
        return list(self.plan)

    def measure(self, unit: str) -> Iterator[Row]:
        prompt, short = self.plan[unit]
        if prompt.skipped and not short:
            yield {"kind": "skip", "prompt": prompt.name, "reason": prompt.skipped}
            return
        length = short or prompt.length
        ids = self.ids_of(prompt, length)
        captured = capture(self.workspace.model, ids, self.settings.steps)
        about: Row = {
            "kind": "short" if short else "head",
            "prompt": prompt.name,
            "natural": prompt.document is not None,
            "length": length if fills(len(ids), length) else len(ids),  # the model's context may have cut it short
            "tokens": len(ids),
        }
        biases = self.facts.key_biases
        for layer, all_keys in captured.keys.items():
            for head, keys in enumerate(all_keys.cpu()):
                norms = captured.queries[layer][head].cpu().double().norm(dim=2)  # [G, steps]
                radius = norms.max().item()
                radius_99 = norms.quantile(0.99).item()
                kappa = key_radius(keys)
                uncentred = keys.double().norm(dim=1).max().item()
                yield about | {
                    "layer": layer,
                    "head": head,
                    "key_dim": keys.shape[1],
                    "value_dim": captured.values[layer].shape[2],
                    "key_radius": kappa,
                    "query_radius": radius,
                    "query_radius_p99": radius_99,
                    "rho": radius * kappa,
                    "rho_p99": radius_99 * kappa,
                    "key_radius_uncentred": uncentred,
                    "rho_uncentred": radius * uncentred,
                    "key_radius_less_4": key_radius(keys, 4),
                    "key_radius_less_32": key_radius(keys, 32),
                    "key_bias": biases[layer][head] if layer in biases else None,
                    "query_head_radii": norms.amax(1).tolist(),
                }
