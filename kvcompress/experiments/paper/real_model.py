"""What E1 to E3 share: they fit their default settings, but never the user's, to any supported model.

    the model has                       the experiments
    few query heads for each KV head    raise the census's `steps` until it has 100 queries, for its percentile
    a short context                     halve `lengths` until they fit, limit E2's and E3's `steps` to half the
                                        context, and cut prompts to leave room for the steps
    sliding and full layers             measure the full ones
    only sliding layers                 take the window as the context
    MLA                                 measure the one head that a layer caches, with the queries folded into it
    sparse or biased attention          refuse the model
    layers that share their KV entries  count the queries of every layer that reads a head
    a soft cap, or sink logits          measure the plain softmax of q.k, which the theory is about

settings.json records the resulting values. Without GQA, the census needs a context of 104 tokens.
"""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.models import position_limit, text_config
from kvcompress.experiments.harness.experiment import Experiment
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper.capture import full_cache, layer_read_by, measured_layers
from kvcompress.experiments.paper.prompts import SHORTEST_PROMPT, Prompt

_SPARE_POSITIONS = 2  # RoBERTa and related models count positions from 2


@dataclass(frozen=True)
class ModelFacts:
    """What the experiments must know about the model's measured layers."""

    group: int  # the fewest query heads that read one KV head
    context: int  # the most tokens that every layer sees at once
    extras: tuple[str, ...]  # what the model adds to the plain softmax, in words
    key_biases: dict[int, list[float]]  # by layer and head: the norm of the key projection's bias, where it has one

    @classmethod
    @torch.no_grad()
    def of(cls, model: PreTrainedModel) -> Self:
        """Observe a forward pass of a few tokens, because configs name these things in many ways."""
        cache = full_cache(model)
        layers = measured_layers(cache)
        query_heads: Counter[int] = Counter()
        extras = set()
        key_biases = {}

        def observe(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
            index = layer_read_by(call, cache)
            if index in layers:
                query_heads[index] += call.query.shape[1]
                if call.softmax().cap is not None:
                    extras.add("soft cap")
                if call.softmax().sinks is not None:
                    extras.add("sink logits")
                bias = getattr(getattr(call.module, "k_proj", None), "bias", None)
                if isinstance(bias, Tensor) and not bias.is_meta and index not in key_biases:
                    key_biases[index] = bias.float().view(layers[index].heads, -1).norm(dim=1).tolist()
            return call.stock()

        ids = torch.full((1, 4), text_config(model).vocab_size // 2, device=model.device)
        with intercept_attention(observe):
            prefill(model, cache, ids)
        group = min(query_heads[index] // layer.heads for index, layer in layers.items())
        windows = [layer.window.size for layer in layers.values() if layer.window is not None]
        context = min([position_limit(model) or sys.maxsize, *windows])
        return cls(group, context, tuple(sorted(extras)), key_biases)

    def room(self, steps: int) -> int:
        """The most tokens of a prompt that so many decode steps can follow."""
        return self.context - _SPARE_POSITIONS - steps


class RealModelExperiment(Experiment):
    """An experiment that runs the user's model. Its settings must have `steps`."""

    make_report: ClassVar[Callable[[list[Row]], Report]]

    @cached_property
    def facts(self) -> ModelFacts:
        return ModelFacts.of(self.workspace.model)

    def check_room(self, suggested_steps: int) -> None:
        if self.facts.room(self.settings.steps) < SHORTEST_PROMPT:
            raise ValueError(
                f"{self.settings.steps} decode steps leave no room for a prompt, since the model sees only "
                f"{self.facts.context} tokens at once. Set steps={suggested_steps}."
            )

    def ids_of(self, prompt: Prompt, length: int) -> list[int]:
        """The prompt's first tokens: at most `length`, and few enough for the decode steps to follow."""
        length = min(length, self.facts.room(self.settings.steps))
        return prompt.ids(self.workspace.tokenizer, length, text_config(self.workspace.model).vocab_size)

    def report(self, rows: list[Row]) -> Report:
        """The paper's quantities are those of a plain softmax. The verdict says so if the model's is not."""
        report = type(self).make_report(rows)
        if self.facts.extras:
            extras = " and ".join(self.facts.extras)
            caveat = f"The figures are for the plain softmax of each head's q.k, without the model's {extras}."
            report.verdict = f"{report.verdict} {caveat}".lstrip()
        return report
