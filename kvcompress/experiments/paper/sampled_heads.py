"""What E2 and E3 share: heads stratified by the census's rho, and its leading documents."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kvcompress.experiments.harness.report import rows_where
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.harness.runner import run_experiment
from kvcompress.experiments.paper.e1.experiment import Census, settings_in_folder
from kvcompress.experiments.paper.e1.report import by_head, head_name
from kvcompress.experiments.paper.prompts import Prompt, bucket_prompts
from kvcompress.experiments.paper.real_model import RealModelExperiment

_PASSED_ON = {"least": 0, "omit": True}  # the census stores them

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CensusSettings:
    """The settings that go on to the census, since they decide which prompts there are. Unset, it keeps its own."""

    lengths: tuple[int, ...] = field(default=(), metadata=_PASSED_ON)
    per_length: int = field(default=0, metadata=_PASSED_ON)


class SampledHeadsExperiment(RealModelExperiment):
    """Needs the settings `heads`, `prompts` and `steps`, and those of `CensusSettings`."""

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
        for name in CensusSettings.__dataclass_fields__:
            if getattr(self.settings, name):
                overrides[name] = getattr(self.settings, name)
        return run_experiment(Census, self.workspace, overrides, whole=True)["settings"]

    @cached_property
    def heads(self) -> list[tuple[int, int]]:
        """Evenly spaced in rank of rho: nine heads are three from each tercile."""
        self.census  # noqa: B018 (makes the rows)
        rows = read_rows(self.workspace.out / "e1" / "rows.jsonl")
        heads = by_head(rows_where(rows, kind="head"))
        heads.sort(key=lambda head: head["rho"])
        count = min(self.settings.heads, len(heads))
        ranks = ((np.arange(count) + 0.5) * len(heads) / count).astype(int)
        return sorted((heads[rank]["layer"], heads[rank]["head"]) for rank in ranks)

    @cached_property
    def prompts(self) -> dict[str, Prompt]:
        """The leading natural prompts, without the census's skip rule."""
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
