"""Measurements: the fidelity harness and the paper's experiments E1-E4."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

__all__ = ["run"]


def run(
    name: str,
    out: str | os.PathLike[str] = "runs",
    *,
    preset: str = "small",
    model: Any = None,
    corpus: Iterable[str | os.PathLike[str]] | str | os.PathLike[str] = (),
    encoding: str | None = None,
    shard: tuple[int, int] | None = None,
    merge: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Run or resume `fidelity`, `e1`, `e2`, `e3` or `e4` in the folder `out/name`, and return its summary.

    `model` is what `load_model` takes, or a loaded `(model, tokenizer)`. `settings` overrule the preset's.
    `shard=(2, 6)` measures the second of six parts, and `merge=True` joins the parts once all are done.
    """
    from kvcompress.experiments.harness.experiment import Bench
    from kvcompress.experiments.harness.runner import run_experiment

    sources = [corpus] if isinstance(corpus, str | os.PathLike) else list(corpus)
    return run_experiment(name, Bench(Path(out), preset, model, sources, encoding), settings, shard, merge)
