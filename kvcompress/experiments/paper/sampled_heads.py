"""What E2 and E3 share: heads stratified by the census's rho, and its leading documents."""

from functools import cached_property
from typing import Any

import numpy as np

from kvcompress.experiments.harness.experiment import Experiment
from kvcompress.experiments.harness.report import rows_where
from kvcompress.experiments.harness.results import read_json, read_rows
from kvcompress.experiments.harness.runner import run_experiment
from kvcompress.experiments.paper.e1.experiment import Census, Settings
from kvcompress.experiments.paper.e1.report import by_head
from kvcompress.experiments.paper.prompts import Prompt, bucket_prompts


class SampledHeadsExperiment(Experiment):
    """Needs the settings `heads` and `prompts`."""

    @cached_property
    def census(self) -> dict[str, Any]:
        """The settings of the census in the same folder, which is made or finished first."""
        path = self.workspace.out / "e1" / "settings.json"
        before = read_json(path) if path.exists() else {}
        overrides = {name: before[name] for name in Settings.__dataclass_fields__ if name in before}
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
        return {prompt.name: prompt for prompt in natural[: self.settings.prompts]}

    def inputs(self) -> dict[str, Any]:
        prompts = {name: prompt.length for name, prompt in self.prompts.items()}
        return self.workspace.identity | {
            "chosen_heads": [head_name(*head) for head in self.heads],
            "chosen_prompts": prompts,
        }


def head_name(layer: int, head: int) -> str:
    return f"L{layer:02}H{head:02}"
