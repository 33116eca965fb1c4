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
from kvcompress.experiments.paper.prompts import Prompt, file_prompts
from kvcompress.hf.models import check_length, head_count, text_config


@dataclass(frozen=True)
class Settings:
    lengths: tuple[int, ...] = (2048, 4096)
    short_lengths: tuple[int, ...] = field(default=(512,), metadata={"least": 0})  # further censuses of every prompt
    per_length: int = 2
    controls: int = field(default=2, metadata={"least": 0})
    steps: int = 64


class Census(Experiment):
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
        settings, model = self.settings, self.bench.model
        check_query_count(settings.steps * text_config(model).num_attention_heads // head_count(model))
        prompts = file_prompts(
            self.bench.documents, self.bench.tokenizer, settings.lengths, settings.per_length, settings.controls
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
        ids = prompt.ids(self.bench.tokenizer, short)
        captured = capture(self.bench.model, ids, self.settings.steps)
        about: Row = {
            "kind": "short" if short else "head",
            "prompt": prompt.name,
            "natural": prompt.document is not None,
        }
        about |= {"length": short or prompt.length, "tokens": len(ids)}
        biases = _key_biases(self.bench.model)
        for layer, all_keys in captured.keys.items():
            for head, keys in enumerate(all_keys.cpu()):
                norms = captured.queries[layer][head].cpu().double().norm(dim=2)  # [G, steps]
                radius, radius_99, kappa = norms.max().item(), percentile_99(norms), key_radius(keys)
                uncentred = keys.double().norm(dim=1).max().item()
                yield about | {
                    **{"layer": layer, "head": head, "key_dim": keys.shape[1]},
                    **{"value_dim": captured.values[layer].shape[2], "key_radius": kappa, "query_radius": radius},
                    **{"query_radius_p99": radius_99, "rho": radius * kappa, "rho_p99": radius_99 * kappa},
                    **{"key_radius_uncentred": uncentred, "rho_uncentred": radius * uncentred},
                    **{"key_radius_less_4": key_radius(keys, 4), "key_radius_less_32": key_radius(keys, 32)},
                    "key_bias": biases[layer].view(len(all_keys), -1)[head].norm().item() if layer in biases else None,
                    "query_head_radii": norms.amax(1).tolist(),
                }

    def report(self, rows: list[Row]) -> Report:
        return census_report(rows)


def _key_biases(model: Any) -> dict[int, Any]:
    biases = {m.layer_idx: m.k_proj.bias for m in model.modules() if hasattr(m, "layer_idx") and hasattr(m, "k_proj")}
    return {layer: bias.float() for layer, bias in biases.items() if bias is not None and not bias.is_meta}
