"""E1: the census of rho over every layer and key-value head."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from kvcompress.experiments.harness.experiment import Experiment
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper.capture import capture
from kvcompress.experiments.paper.e1.report import census_report
from kvcompress.experiments.paper.gates import check_query_count, percentile_99
from kvcompress.experiments.paper.metrics import key_radius
from kvcompress.experiments.paper.prompts import Prompt, bucket_prompts
from kvcompress.hf.models import check_length, head_count, text_config


@dataclass(frozen=True)
class Settings:
    lengths: tuple[int, ...] = (2048, 4096)
    short_lengths: tuple[int, ...] = field(default=(512,), metadata={"least": 0})  # further censuses of every prompt
    per_length: int = 2
    controls: int = field(default=2, metadata={"least": 0})
    steps: int = 64


class Census(Experiment):
    name = "e1"
    Settings = Settings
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

    @cached_property
    def plan(self) -> dict[str, tuple[Prompt, int | None]]:
        settings = self.settings
        model = self.workspace.model
        check_query_count(settings.steps * text_config(model).num_attention_heads // head_count(model))
        prompts = bucket_prompts(
            self.workspace.documents, self.workspace.tokenizer, settings.lengths, settings.per_length, settings.controls
        )
        check_length(model, max(prompt.length for prompt in prompts))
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
        ids = prompt.ids(self.workspace.tokenizer, short)
        captured = capture(self.workspace.model, ids, self.settings.steps)
        about: Row = {
            "kind": "short" if short else "head",
            "prompt": prompt.name,
            "natural": prompt.document is not None,
            "length": short or prompt.length,
            "tokens": len(ids),
        }
        biases = _key_biases(self.workspace.model)
        for layer, all_keys in captured.keys.items():
            for head, keys in enumerate(all_keys.cpu()):
                norms = captured.queries[layer][head].cpu().double().norm(dim=2)  # [G, steps]
                radius = norms.max().item()
                radius_99 = percentile_99(norms)
                kappa = key_radius(keys)
                uncentred = keys.double().norm(dim=1).max().item()
                bias = None
                if layer in biases:
                    bias = biases[layer].view(len(all_keys), -1)[head].norm().item()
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
                    "key_bias": bias,
                    "query_head_radii": norms.amax(1).tolist(),
                }

    def report(self, rows: list[Row]) -> Report:
        return census_report(rows)


def _key_biases(model: Any) -> dict[int, Any]:
    biases = {}
    for module in model.modules():
        if hasattr(module, "layer_idx") and hasattr(module, "k_proj"):
            bias = module.k_proj.bias
            if bias is not None and not bias.is_meta:
                biases[module.layer_idx] = bias.float()
    return biases
