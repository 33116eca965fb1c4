"""The caches that a run compares: each method at each size, bit width, chunk length and seed.

A context is always compressed before any question about it is known.
"""

import logging
from abc import abstractmethod
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.compression.config import CompressionConfig, method_of
from kvcompress.coresets import Method, Rehearsal, method_name
from kvcompress.experiments.comparison.counts import CompressionCounts
from kvcompress.experiments.comparison.sizes import share_of_16_bits
from kvcompress.experiments.harness.experiment import Experiment, Workspace
from kvcompress.experiments.harness.gauges import clock
from kvcompress.experiments.harness.report import Report, share_name
from kvcompress.experiments.harness.results import VERSION, Row, json_lines
from kvcompress.experiments.harness.settings import profile_name
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.files import write_text

logger = logging.getLogger(__name__)

KEEP_ALL = CompressionConfig(keep=1)
_NAMED_METHODS = {"rehearsal:subset": Rehearsal(subset=True), "rehearsal:all": Rehearsal(tokens=None)}


class Built(NamedTuple):
    """A variant's cache of one context."""

    cache: CompressedCache
    nbytes: int
    share: float  # Of the full cache's bytes in 16 bits.
    seconds: float = 0.0  # What the compression added to the prefill, where that is timed.
    most_share: float | None = None  # The largest share between turns, from the first compression on.


@dataclass(frozen=True)
class Variant:
    """One cache in a comparison. A subclass builds its cache in another way."""

    method: str  # Its name in the rows.
    config: CompressionConfig
    chunk: int = 0  # How many tokens are prefilled at once, where 0 means all.
    tag: str = ""  # It ends the label.

    def row(self) -> Row:
        """The fields that name it. `target` is the config's `memory`, because a row's `memory` is what was measured."""
        row = {"method": self.method, "keep": self.config.keep, "seed": self.config.seed}
        optional = {"target": self.config.memory, "bits": self.config.bits, "chunk": self.chunk}
        optional |= {"min_tokens": self.config.min_tokens, "offload": self.config.offload is not None}
        return row | {name: value for name, value in optional.items() if value}

    def measured(self, built: Built) -> Row:
        """The fields with which each of its rows begins."""
        compressed = any(built.cache.state.history.compressed_at) or built.share < 1  # A peer has only the latter.
        row = self.row() | {"bytes": built.nbytes, "share": built.share, "compressed": compressed}
        return row if built.most_share is None else row | {"most_share": built.most_share}

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [label(self.row()), self.tag]))

    def build(self, shared: Any) -> Built:
        """Compress the context of a `SharedPrefill`. Chunks cannot share it, because each sees compressed entries."""
        device = shared.model.device
        if self.chunk:
            cache = CompressedCache(shared.model, self.config)
            start = clock(device) + shared.seconds
            with cache.state.prefilling(shared.ids.shape[1]):
                for part in shared.ids.split(self.chunk, 1):
                    prefill(shared.model, cache, part)
        else:
            cache = shared.uncompressed(self.config)
            start = clock(device)
            cache.compress()
        seconds = clock(device) - start
        built = Built(cache, cache.nbytes, share_of_16_bits(cache), seconds)
        cache.config = KEEP_ALL  # A long question or reply would set off a compression that knows it.
        return built


class _Full(Variant):
    def build(self, shared: Any) -> Built:
        cache = shared.full_in_segments()
        return Built(cache, full_cache_bytes_in_16_bits(cache), 1.0)


FULL = _Full("full", KEEP_ALL)


def label(row: Row, with_size: bool = True) -> str:
    """The name of a row's cache, such as "rehearsal, 4 bits, chunks of 512, keep 1/4"."""
    parts = [row["method"]]
    if row.get("bits"):
        parts.append(f"{row['bits']} bits")
    if row.get("chunk"):
        parts.append(f"chunks of {row['chunk']}")
    if with_size and row.get("target"):
        parts.append(f"memory {size_name(row['target'])}")
    elif with_size and row.get("keep") not in (None, 1):
        parts.append(f"keep {size_name(row['keep'])}")
    if row.get("offload"):
        parts.append("offload")
    if row.get("min_tokens"):
        parts.append(f"min_tokens {row['min_tokens']}")
    if row.get("path"):
        parts.append(row["path"])
    return ", ".join(parts)


def family(row: Row) -> str:
    """The name of the curve on which a row's cache lies, with those that differ from it only in size."""
    return label(row, with_size=False) + (" (memory)" if row.get("target") else "")


def size_name(size: float | str | None) -> str | None:
    """A share as a fraction. A size in bytes is text already."""
    return share_name(size) if isinstance(size, int | float) else size


def counts_by_cache(rows: list[Row]) -> dict[str, CompressionCounts]:
    """How many contexts each cache but the full one has compressed. A context may have several rows and seeds."""
    by_context = {(row.get("cache") or label(row), row["unit"]): row for row in rows}
    counts: dict[str, CompressionCounts] = {}
    for (name, _), row in by_context.items():
        share = row.get("share") or row.get("memory")  # An older row may lack `compressed`, `share`, or any size.
        if name != FULL.label and share:
            is_compressed = row.get("compressed", share < 1)
            counts.setdefault(name, CompressionCounts("contexts")).add([share if is_compressed else None])
    return counts


def with_counts(report: Report, rows: list[Row]) -> Report:
    """Log `counts_by_cache`, and add it to the report."""
    by_cache = counts_by_cache(rows)
    report.findings["compression"] = {name: counts.summary() for name, counts in by_cache.items()}
    for name, counts in by_cache.items():
        report.notes.append(f"{name}: {counts}")
        logger.log(logging.WARNING if counts.uncompressed else logging.INFO, report.notes[-1])
    return report


class Comparison(Experiment):
    """An experiment that scores each variant's cache of each of its `contexts`."""

    contexts_file: ClassVar = "contexts.jsonl"

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        super().__init__(settings, workspace)
        self.variants = _make_variants(settings)

    @cached_property
    @abstractmethod
    def contexts(self) -> dict[str, Any]:
        """By name. A context is a dataclass of token ids, and has a `digest` of them."""

    def shared_prefill(self, ids: list[int]) -> SharedPrefill[CompressedCache]:
        quantises = self.variants[0].config.quantises
        return SharedPrefill(self.workspace.model, torch.tensor([ids]), CompressedCache, quantises)

    def prepare(self, folder: Path) -> None:
        """Save the token ids, so that another library can be scored on exactly the same ones."""
        records = ({"format": VERSION, "digest": each.digest, **asdict(each)} for each in self.contexts.values())
        write_text(folder / self.contexts_file, json_lines(records))


def _make_variants(settings: Any) -> list[Variant]:
    methods = dict(_parse_method(method) for method in settings.methods)
    rehearsing = {name: config for name, config in methods.items() if isinstance(method_of(config), Rehearsal)}
    if settings.profile and not rehearsing:
        raise ValueError("Only rehearsal uses a profile. Add it to the setting methods, or drop the profile.")
    methods |= {
        f"{name} with {profile_name(path)}": replace(config, profile=Path(path).expanduser())
        for path in settings.profile
        for name, config in rehearsing.items()
    }
    sizes = [{"keep": keep, "memory": None} for keep in settings.keep]
    sizes += [{"keep": None, "memory": memory} for memory in settings.memory]
    grid = product(methods, sizes, settings.bits, settings.min_tokens or [None], settings.chunk, range(settings.seeds))
    return [
        Variant(name, replace(methods[name], bits=bits or None, min_tokens=least, seed=seed, **size), chunk)
        for name, size, bits, least, chunk, seed in grid
    ]


def _parse_method(method: str | Method) -> tuple[str, CompressionConfig]:
    """A method's name in the rows, and its config but for its size. `NAME:paper` follows the paper's protocol."""
    if isinstance(method, Method):
        return repr(method), CompressionConfig(method)
    typed, _, suffix = method.lower().partition(":")
    name = method_name(typed)
    if not suffix:
        return name, CompressionConfig(name)
    full_name = f"{name}:{suffix}"
    if suffix == "paper":
        return full_name, CompressionConfig.paper(name)
    if full_name in _NAMED_METHODS:
        return full_name, CompressionConfig(_NAMED_METHODS[full_name])
    raise ValueError(f"Unknown variant {method!r}. There are NAME:paper, {' and '.join(_NAMED_METHODS)}.")
