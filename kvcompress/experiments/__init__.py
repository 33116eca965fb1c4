"""Measurements of a compressed KV cache: fidelity, tasks, questions, and the paper's experiments E1-E4."""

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
    """Run an experiment, or resume it where it stopped. This is what `kvcompress eval` calls.

    Args:
        name: "fidelity" compares methods with the full cache, "tasks" counts their right answers, and "questions"
            scores their replies to people's questions. "e1" to "e4" are the paper's experiments.
        out: Rows, summary and report go to the folder `out/name`.
        preset: "smoke", "small" or "paper", from quick to thorough.
        model: What `load_model` takes, or a loaded `(model, tokenizer)`.
        corpus: Files, folders or "hub:NAME:SUBSET:SPLIT", as in docs/cli.md. By default, text that comes with Python.
        encoding: The encoding of the corpus's files, if it is not Unicode.
        shard: `(2, 6)` measures only the second of six parts.
        merge: Join the parts, once all are done, and write the report.
        **settings: Values that overrule the preset's. docs/evaluation.md and docs/paper.md list them.

    Returns:
        The content of summary.json: `settings`, `versions`, `verdict`, `findings` and `tables`. A shard returns only
        `experiment` and `shard`.

    Example:
        summary = run("fidelity", corpus="my_documents/", methods="rehearsal", memory=["1/8", "1/16"])
        for cell in summary["findings"]["cells"]:
            print(cell["share"], cell["next"])
    """
    # Imported here, so that `kvcompress.experiments.decoding` can be used without loading every experiment.
    from kvcompress.experiments.catalog import find_experiment
    from kvcompress.experiments.harness.experiment import Workspace
    from kvcompress.experiments.harness.runner import run_experiment

    sources = [corpus] if isinstance(corpus, str | os.PathLike) else list(corpus)
    workspace = Workspace(Path(out), preset, model, sources, encoding)
    return run_experiment(find_experiment(name), workspace, settings, shard, merge)
