"""E3: decoding in the open loop and in the closed loop, with the chosen KV heads masked to their coresets.

The *open loop* is fed the full cache's tokens (teacher forcing), and the *closed loop* is fed its own.

Unlike the paper, which runs the open loop a step at a time, we run it in one pass. Until the tokens diverge the two
loops are the same computation, so the open loop is given the closed loop's errors, and the report says how little they
differed. Unlike the paper, we also run `rehearsal`, as users run it: the first and the most recent tokens are
protected, and the chosen heads share one budget.
"""

import copy
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from kvcompress.cache.masked import MaskedCache
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.one_head import coresets, one_head
from kvcompress.coresets import METHODS, method_name
from kvcompress.experiments.decoding import agreement, closed_loop, open_loop
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.harness.settings import setting
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.experiments.paper.capture import Capture, capture, record_queries
from kvcompress.experiments.paper.dumps import HeadDump
from kvcompress.experiments.paper.metrics import Errors
from kvcompress.experiments.paper.prompts import SHORTEST_PROMPT
from kvcompress.experiments.paper.reports.e1 import head_name
from kvcompress.experiments.paper.reports.e3 import closed_loop_report
from kvcompress.experiments.paper.sampled_heads import SampledHeadsExperiment, SampledHeadsSettings


@dataclass(frozen=True)
class Settings(SampledHeadsSettings):
    # The paper's four methods, and ours.
    methods: tuple[str, ...] = ("uniform", "balancekv", "halving_recentred", "heavy_hitter", "rehearsal")
    keep: tuple[float, ...] = (1 / 16, 1 / 4)  # the shares of KV entries to keep
    tokens: int = setting(2048, least=SHORTEST_PROMPT)  # the most to take from a document
    steps: int = 48  # decode steps in each loop

    def __post_init__(self) -> None:
        object.__setattr__(self, "methods", tuple(dict.fromkeys(map(method_name, self.methods))))


class ClosedLoop(SampledHeadsExperiment):
    name = "e3"
    Settings = Settings
    make_report = closed_loop_report
    presets: ClassVar = {
        "smoke": {"prompts": 1, "tokens": 640, "steps": 12},
        "small": {},
        "paper": {"prompts": 6, "tokens": 8192, "steps": 256},
    }

    def units(self) -> list[str]:
        if "rehearsal" in self.settings.methods:
            for prompt in self.prompts.values():
                self._check_rehearsal_can_evict(prompt.name, len(self.ids_of(prompt, self.settings.tokens)))
        return list(self.prompts)

    def _check_rehearsal_can_evict(self, prompt: str, tokens: int) -> None:
        config = CompressionConfig()
        protected = config.sinks + config.recent
        if tokens > protected:
            return
        others = [name for name in self.settings.methods if name != "rehearsal"] or ["uniform"]
        raise ValueError(
            f"The prompt {prompt} has {tokens} tokens here, and rehearsal protects {protected}, so it would evict "
            f"nothing. Set methods={','.join(others)}, or use longer prompts."
        )

    def measure(self, unit: str) -> Iterator[Row]:
        model = self.workspace.model
        steps = self.settings.steps
        ids = self.ids_of(self.prompts[unit], self.settings.tokens)
        reference = capture(model, ids, steps)
        shared = SharedPrefill(model, torch.tensor([ids]), MaskedCache)
        layers = sorted({layer for layer, _ in self.heads})
        fed = reference.tokens[None, :-1]
        for name in self.settings.methods:
            for keep in self.settings.keep:
                cache = self._masked(shared, reference, name, keep, zlib.crc32(f"{unit} {name}".encode()))
                run = copy.deepcopy(cache)
                with record_queries(layers, cache=run) as open_queries:
                    open_loop(model, run, fed, None)
                run = copy.deepcopy(cache)
                with record_queries(layers, cache=run) as closed_queries:
                    tokens = closed_loop(model, run, fed[:, :1], steps)[0]
                if not run.masked().any() or run.get_seq_length() == len(ids):  # Gate: the mask has had an effect.
                    raise ValueError(
                        "The mask never fired, so this run would compare the full cache with itself. Lower keep."
                    )

                agreed, tracked = agreement(reference.tokens[1:], tokens)
                about = {"prompt": unit, "pairs": len(ids), "method": name, "keep": keep}
                about |= {"agreement": agreed, "tracked": tracked, "diverged": tracked < steps}
                for layer, head in self.heads:
                    open_errors = _step_errors(reference, cache, layer, head, open_queries[layer][head])
                    closed_errors = _step_errors(reference, cache, layer, head, closed_queries[layer][head])
                    shared_steps = slice(tracked + 1)  # before the tokens diverge
                    gaps = np.subtract(open_errors[shared_steps], closed_errors[shared_steps])
                    open_errors[shared_steps] = closed_errors[shared_steps]
                    yield about | {
                        "head": head_name(layer, head),
                        "size": len(cache.positions(layer, head)),
                        "open": open_errors,
                        "closed": closed_errors,
                        "shared_gap": float(np.abs(gaps).max()),
                    }

    def _masked(
        self, shared: SharedPrefill[MaskedCache], reference: Capture, name: str, keep: float, seed: int
    ) -> MaskedCache:
        if name == "rehearsal":  # it knows nothing of the reference generation
            cache = shared.compressed(CompressionConfig(keep=keep, heads=self.heads))
            cache.config = CompressionConfig(keep=1)
            return cache
        cache = shared.full()
        method = METHODS[name]()
        chosen = {}
        for index, (layer, head) in enumerate(self.heads):
            dump = HeadDump.of(reference, layer, head)
            held = cache.held(layer, head)
            heads = one_head(dump.keys, dump.values, dump.queries, None, seed + index, method)
            size = max(1, int(keep * len(held)))
            if size < len(held):
                coreset = coresets(method, heads, [size])[0]
                chosen[layer, head] = held[coreset.positions.to(held.keys.device)]
        cache.mask(chosen)
        return cache


def _step_errors(reference: Capture, cache: MaskedCache, layer: int, head: int, queries: Tensor) -> list[float]:
    """At each step, the largest error over the group's queries `[G, steps, Dk]`, on the prefill's entries alone."""
    # On the CPU, since some devices have no float64.
    errors = Errors(reference.keys[layer][head].cpu(), reference.values[layer][head].cpu(), queries.flatten(0, 1).cpu())
    return errors(cache.held(layer, head).map(Tensor.cpu)).view(queries.shape[:2]).amax(0).tolist()
