"""The model, the texts and the timing methods that the benchmarks share."""

import json
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import torch
from scipy.stats import binom
from transformers.utils.logging import disable_progress_bar

from kvcompress import load_model
from kvcompress.experiments.corpus import Document, read_corpus
from kvcompress.experiments.fidelity.probes import NEXT_TOKENS, Task, make_task
from kvcompress.experiments.harness import gauges
from kvcompress.files import write_text

SIZES = ("1/16", "1/8", "1/32")  # for `memory`
Timings = dict[str, list[float]]  # by variant: the seconds of each round


@dataclass(eq=False)
class Machine:
    device: str
    texts: list[str]
    dtype: str = "float32"
    model_name: str | None = None
    fixed_rounds: int | None = None  # in place of each comparison's own
    sizes: tuple[str, ...] = SIZES
    lengths: tuple[int, ...] = ()  # of prompts, in place of a section's own
    tokens: int = 8000  # at the end of an agent's conversation, and in the text that is offloaded
    with_store: bool = False
    out: Path = Path("runs/bench")

    @cached_property
    def loaded(self) -> tuple[Any, Any]:
        disable_progress_bar()
        return load_model(self.model_name, device_map=self.device, dtype=self.dtype)

    @property
    def model(self) -> Any:
        return self.loaded[0]

    @property
    def tokenizer(self) -> Any:
        return self.loaded[1]

    @cached_property
    def documents(self) -> list[Document]:
        return read_corpus(self.texts)

    @cached_property
    def _all_ids(self) -> list[int]:
        return self.tokenizer.encode("\n\n".join(document.text for document in self.documents), verbose=False)

    def ids(self, count: int) -> torch.Tensor:
        ids = self._all_ids[:count]
        if len(ids) < count:
            raise SystemExit(f"The text has {len(ids)} tokens, and this benchmark needs {count}.")
        return torch.tensor([ids], device=self.device)

    def tasks(self, length: int) -> list[Task]:
        candidates = [make_task(document, self.tokenizer, length) for document in self.documents]
        tasks = [task for task in candidates if task is not None]
        if not tasks:
            raise SystemExit(f"This benchmark needs a text of over {length + NEXT_TOKENS} tokens.")
        return tasks

    def rounds(self, wanted: int) -> range:
        return range(self.fixed_rounds or wanted)

    def path(self, name: str, extension: str) -> Path:
        """Where a section's file goes. Unless the dtype is float32, its name ends in it."""
        return self.out / (name + ("" if self.dtype == "float32" else f"-{self.dtype}") + extension)

    def clock(self) -> float:
        return gauges.clock(torch.device(self.device))

    def alternating(self, names: list[str], rounds: int) -> Iterator[str]:
        """Yield each name once a round. The order shifts and reverses, so that no place in it favours a variant."""
        for index in self.rounds(rounds):
            laps, first = divmod(index, len(names))
            order = names[first:] + names[:first]
            yield from reversed(order) if laps % 2 else order

    def time_alternately(self, variants: Mapping[str, Callable[[], object]], rounds: int) -> Timings:
        seconds: Timings = {name: [] for name in variants}
        for name in self.alternating(list(variants), rounds):
            start = self.clock()
            variants[name]()
            seconds[name].append(self.clock() - start)
        return seconds

    def in_new_process(self, work: Callable[..., Any], *args: Any) -> Any:
        """Run `work(machine, *args)` without gradients, in a process whose peak memory is its own."""
        unloaded = replace(self)
        with ProcessPoolExecutor(1, get_context("spawn"), torch.set_grad_enabled, (False,)) as pool:
            return pool.submit(work, unloaded, *args).result()


Section = Callable[[Machine], dict[str, Any]]


def run_sections(machine: Machine, sections: dict[str, Section]) -> None:
    """Print each section's figures, and write them to a file."""
    about = {
        "format": 1,
        "device": machine.device,
        "dtype": machine.dtype,
        "threads": torch.get_num_threads(),
        "model": Path(machine.model_name or "default").name,
        "text": ", ".join(Path(text).name for text in machine.texts) or "built in",
        "rounds": machine.fixed_rounds,
    }
    about |= {package: version(package) for package in ("torch", "transformers", "numba")}
    for name, section in sections.items():
        figures = section(machine)
        print(name, json.dumps(figures, indent=1), flush=True)
        write_text(machine.path(name, ".json"), json.dumps(about | figures, indent=1) + "\n")


def ratio(seconds: Timings, ours: str, theirs: str) -> float:
    """The median over rounds of the ratio within a round."""
    return median(_sorted_ratios(seconds, ours, theirs))


def confidence_interval(seconds: Timings, ours: str, theirs: str) -> list[float]:
    """A 95% confidence interval for that median, from the order of the rounds' ratios."""
    ratios = _sorted_ratios(seconds, ours, theirs)
    outside = max(0, int(binom.ppf(0.025, len(ratios), 0.5)) - 1)
    return [ratios[outside], ratios[-1 - outside]]


def _sorted_ratios(seconds: Timings, ours: str, theirs: str) -> list[float]:
    return sorted(a / b for a, b in zip(seconds[ours], seconds[theirs], strict=True))


def milliseconds(seconds: Timings) -> dict[str, float]:
    return {name: round(1000 * median(times), 1) for name, times in seconds.items()}
