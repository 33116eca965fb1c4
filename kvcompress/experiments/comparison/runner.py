"""The loop of a comparison: prefill a context, build each variant's cache, score it, and write its rows.

A context is always compressed before any question about it is known.
"""

import json
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch

from kvcompress.cache.cache import CompressedCache
from kvcompress.experiments.comparison.variants import FULL, Built, Variant, make_variants
from kvcompress.experiments.harness.experiment import Experiment, Workspace
from kvcompress.experiments.harness.results import VERSION, Row
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.files import write_text

Scorer = Callable[[Built], Iterable[Row]]


class Comparison(Experiment):
    """A subclass supplies its `contexts`, a `scorer` for each, and its `report`."""

    contexts_file: ClassVar = "contexts.jsonl"

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        super().__init__(settings, workspace)
        self.variants = make_variants(settings)

    @cached_property
    @abstractmethod
    def contexts(self) -> dict[str, Any]:
        """By name. A context is a dataclass of token ids, and has a `digest` of them."""

    @abstractmethod
    def scorer(self, context: Any, prefill: Any) -> Scorer:
        """A function that scores one cache of this context. `prefill` is what the method of that name returned."""

    @cached_property
    def plan(self) -> dict[str, tuple[Any, list[Variant]]]:
        """By unit of work, a context and the variants that are scored on it."""
        return {name: (context, [FULL, *self.variants]) for name, context in self.contexts.items()}

    def prefill(self, context: Any) -> Any:
        """What each variant builds its cache from."""
        return self.shared_prefill(context.ids)

    def shared_prefill(self, ids: list[int]) -> SharedPrefill[CompressedCache]:
        quantises = self.variants[0].config.quantises
        return SharedPrefill(self.workspace.model, torch.tensor([ids]), CompressedCache, quantises)

    def units(self) -> list[str]:
        return list(self.plan)

    def prepare(self, folder: Path) -> None:
        """Save the token ids, so that another library can be scored on exactly the same ones."""
        records = ({"format": VERSION, "digest": each.digest, **asdict(each)} for each in self.contexts.values())
        write_text(folder / self.contexts_file, "".join(json.dumps(record) + "\n" for record in records))

    def measure(self, unit: str) -> Iterator[Row]:
        context, variants = self.plan[unit]
        prefill = self.prefill(context)
        score = self.scorer(context, prefill)
        for variant in variants:
            built = variant.build(prefill)
            for row in score(built):
                yield variant.row() | {"bytes": built.nbytes, "share": built.share} | row
