"""What E2 and E3 share: they take their heads and documents from the census (E1) in the same output folder.

If there is none, they start one with their own `lengths` and `per_length`. For short documents, use
`kvcompress eval e2 --set lengths=512`.
"""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kvcompress.experiments.harness.report import rows_where
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.harness.runner import run_experiment
from kvcompress.experiments.harness.settings import setting
from kvcompress.experiments.paper.e1 import Census, settings_in_folder
from kvcompress.experiments.paper.prompts import Prompt, bucket_prompts
from kvcompress.experiments.paper.real_model import RealModelExperiment
from kvcompress.experiments.paper.reports.e1 import by_head, head_name

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SampledHeadsSettings:
    # These two decide which prompts there are, so the census takes and stores them. If unset, it keeps its own.
    lengths: tuple[int, ...] = setting((), least=0, omit=True)
    per_length: int = setting(0, least=0, omit=True)
    heads: int = 9  # how many KV heads to measure
    prompts: int = 2  # how many documents to measure them on


class SampledHeadsExperiment(RealModelExperiment):
    """An experiment on a few heads and documents. Its settings extend `SampledHeadsSettings`, and have `steps`."""

    def fit_defaults(self, given: Collection[str]) -> None:
        """Leave at least half of the model's context to the prompt."""
        steps = min(self.settings.steps, max(1, self.facts.context // 2))
        if "steps" not in given:
            self.settings = replace(self.settings, steps=steps)
        self.check_room(steps)

    @cached_property
    def census(self) -> dict[str, Any]:
        """The settings of the census in the same folder, which is made or finished first."""
        overrides = settings_in_folder(self.workspace)
        for name in ("lengths", "per_length"):
            if getattr(self.settings, name):
                overrides[name] = getattr(self.settings, name)
        return run_experiment(Census, self.workspace, overrides, whole=True)["settings"]

    @cached_property
    def heads(self) -> list[tuple[int, int]]:
        """The chosen (layer, head)s. As in the paper, nine heads are three from each tercile of rho.

        Unlike the paper, which does not say which three, we space them evenly in rank.
        """
        self.census  # noqa: B018 (makes the rows)
        rows = read_rows(self.workspace.out / "e1" / "rows.jsonl")
        heads = sorted(by_head(rows_where(rows, kind="head")), key=lambda head: head["rho"])
        count = min(self.settings.heads, len(heads))
        ranks = ((np.arange(count) + 0.5) * len(heads) / count).astype(int)
        return sorted((heads[rank]["layer"], heads[rank]["head"]) for rank in ranks)

    @cached_property
    def prompts(self) -> dict[str, Prompt]:
        """Unlike the paper, which takes the six leading prompts, we take the leading natural ones.

        As in the paper, a prompt counts even if the census skips it for being under the shortest length.
        """
        sizes = (self.census[name] for name in ("lengths", "per_length", "controls"))
        prompts = bucket_prompts(self.workspace.documents, self.workspace.tokenizer, *sizes)
        natural = [prompt for prompt in prompts if prompt.document and prompt.length]
        if len(natural) < self.settings.prompts:
            logger.warning(
                "prompts is %d, but the census has only %d of the documents, with lengths=%s and per_length=%d. "
                "For more, raise those or add documents, and name a new output folder.",
                self.settings.prompts,
                len(natural),
                ",".join(map(str, self.census["lengths"])),
                self.census["per_length"],
            )
        return {prompt.name: prompt for prompt in natural[: self.settings.prompts]}

    def inputs(self) -> dict[str, Any]:
        prompts = {name: prompt.length for name, prompt in self.prompts.items()}
        return self.workspace.identity | {
            "chosen_heads": [head_name(*head) for head in self.heads],
            "chosen_prompts": prompts,
        }
