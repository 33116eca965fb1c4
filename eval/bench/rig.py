"""The model, the text, the clock and the memory gauge that the benchmarks share."""

import copy
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from multiprocessing import get_context
from statistics import median
from typing import Any

import psutil
import torch
from scipy.stats import binom
from transformers.utils.logging import disable_progress_bar

from kvcompress import load_model
from kvcompress.experiments.data.corpus import Document, read_corpus
from kvcompress.experiments.decoding import open_loop
from kvcompress.experiments.fidelity.probes import NEXT_TOKENS, Task, make_task, replies


@dataclass
class Rig:
    device: str
    texts: list[str]

    @cached_property
    def loaded(self) -> tuple[Any, Any]:
        disable_progress_bar()
        return load_model(device_map=self.device)

    @property
    def model(self) -> Any:
        return self.loaded[0]

    @cached_property
    def documents(self) -> list[Document]:
        return read_corpus(self.texts)

    def ids(self, count: int) -> torch.Tensor:
        ids = self.loaded[1].encode(self.documents[0].text, verbose=False)[:count]
        if len(ids) < count:
            raise SystemExit(f"The text has {len(ids)} tokens, and this benchmark needs {count}.")
        return torch.tensor([ids], device=self.device)

    def tasks(self, length: int) -> list[Task]:
        tasks = [task for document in self.documents if (task := make_task(document, self.loaded[1], length))]
        if not tasks:
            raise SystemExit(f"This benchmark needs a text of over {length + NEXT_TOKENS} tokens.")
        return tasks

    def replies(self, task: Task, cache: Any) -> list[torch.Tensor]:
        return replies(task, lambda ids: open_loop(self.model, copy.deepcopy(cache), torch.tensor([ids]), None)[0])

    def clock(self) -> float:
        if self.device != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter()

    def timed(self, work: Callable[[], object]) -> float:
        start = self.clock()
        work()
        return self.clock() - start

    def in_turns(self, rivals: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
        """Seconds by rival and round. The order turns and reverses, so that no place in it favours one."""
        names, seconds = list(rivals), {name: list[float]() for name in rivals}
        for turn in range(rounds):
            laps, first = divmod(turn, len(names))
            for name in (names[first:] + names[:first])[:: (-1) ** laps]:
                seconds[name].append(self.timed(rivals[name]))
        return seconds

    def alone(self, work: Callable[..., Any], *args: Any) -> Any:
        """`work(rig, *args)` without gradients in a new process, whose peak memory is its own."""
        with ProcessPoolExecutor(1, get_context("spawn"), torch.set_grad_enabled, (False,)) as pool:
            return pool.submit(work, Rig(self.device, self.texts), *args).result()

    @contextmanager
    def peak_memory(self) -> Iterator[dict[str, int]]:
        """Bytes before the block and at its peak: of the process on the CPU, and of tensors on an accelerator."""
        process, done = psutil.Process(), threading.Event()

        def now() -> int:
            return process.memory_info().rss if self.device == "cpu" else torch.accelerator.memory_allocated()

        def watch() -> None:
            while not done.wait(0.002):
                gauge["peak"] = max(gauge["peak"], now())

        gauge, watcher = {"before": now(), "peak": now()}, threading.Thread(target=watch)
        watcher.start()
        try:
            yield gauge
        finally:
            done.set()
            watcher.join()


def ratio(seconds: dict[str, list[float]], ours: str, theirs: str) -> float:
    """The median over rounds of the ratio within a round."""
    return median(a / b for a, b in zip(seconds[ours], seconds[theirs], strict=True))


def interval(seconds: dict[str, list[float]], ours: str, theirs: str) -> list[float]:
    """A 95% confidence interval for that median, from the order of the rounds' ratios."""
    ratios = sorted(a / b for a, b in zip(seconds[ours], seconds[theirs], strict=True))
    outside = max(0, int(binom.ppf(0.025, len(ratios), 0.5)) - 1)
    return [ratios[outside], ratios[-1 - outside]]


def milliseconds(seconds: dict[str, list[float]]) -> dict[str, float]:
    return {name: round(1000 * median(times), 1) for name, times in seconds.items()}
