"""Running an experiment: resuming, sharding, merging and reporting."""

import logging
import os
import platform
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from tqdm import tqdm

from kvcompress import __version__
from kvcompress.experiments.harness.experiment import Experiment, Workspace
from kvcompress.experiments.harness.results import Row, RowFile, read_json, write_json
from kvcompress.experiments.harness.settings import make_settings, setting_name, stored_settings

logger = logging.getLogger(__name__)


def run_experiment(
    experiment_class: type[Experiment],
    workspace: Workspace,
    overrides: dict[str, Any],
    shard: tuple[int, int] | None = None,
    merge: bool = False,
    whole: bool = False,
) -> dict[str, Any]:
    """Measure what the folder lacks, write the report, and return the summary.

    Processes that accelerate or torchrun launched take a shard each. With `whole`, one works and the others wait.
    """
    if shard is not None and (merge or not 1 <= shard[0] <= shard[1]):
        raise ValueError("A shard is 1/N to N/N. Merge in a call of its own, once all N are done.")
    name = experiment_class.name
    settings = make_settings(experiment_class.Settings, experiment_class.presets, workspace.preset, overrides)
    experiment = experiment_class(settings, workspace)
    experiment.fit_defaults({setting_name(typed) for typed in overrides})
    folder = workspace.out / name
    identity = stored_settings(experiment.settings) | experiment.inputs()
    if "model_digest" in identity and _begun_by_first_release(folder, workspace):
        identity["model_digest"] = workspace.first_model_digest
    units = experiment.units()

    processes = int(os.environ.get("WORLD_SIZE", 1))
    launched = processes > 1 and shard is None and not merge and not whole
    if launched:
        shard = (int(os.environ["RANK"]) + 1, processes)
    if shard is not None:
        number, count = shard
        shard_folder = folder / "shards" / f"{number}-of-{count}"
        with _locked_rows(shard_folder, identity) as file:
            _measure(experiment, units[number - 1 :: count], file)
            (shard_folder / "done").touch()
        # Launched processes need no channel between them: whichever finishes last does the merge.
        finished = list(folder.glob(f"shards/*-of-{count}/done"))
        if not launched or len(finished) < count:
            return {"experiment": name, "shard": list(shard)}

    with _locked_rows(folder, identity) as file:
        if merge or launched:
            of_other_runs = [row for row in file.rows() if row["unit"] not in units]
            file.replace(of_other_runs + _merged(folder, identity, units))
        experiment.prepare(folder)
        _measure(experiment, units, file)
        report = experiment.report(file.rows())
        summary = {"experiment": name, "settings": identity, "versions": _versions(), **report.summary()}
        write_json(folder / "summary.json", summary)
        report.write(folder, summary)
    return summary


def _begun_by_first_release(folder: Path, workspace: Workspace) -> bool:
    """Whether the folder, or a shard in it, has the digest that the first release gave this model."""
    stored = [*folder.glob("settings.json"), *folder.glob("shards/*/settings.json")]
    return any(read_json(path).get("model_digest") == workspace.first_model_digest for path in stored)


@contextmanager
def _locked_rows(folder: Path, identity: dict[str, Any]) -> Iterator[RowFile]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=5)
    except Timeout:
        logger.warning("Waiting for another run that is writing to %s.", folder)
        lock.acquire()
    try:
        yield RowFile(folder, identity)
    finally:
        lock.release()


def _measure(experiment: Experiment, units: list[str], file: RowFile) -> None:
    remaining = [unit for unit in units if unit not in file.units]
    if not remaining:
        return
    for unit in tqdm(remaining, experiment.name, total=len(units), initial=len(units) - len(remaining)):
        with torch.no_grad():
            file.add(unit, list(experiment.measure(unit)))


def _merged(folder: Path, identity: dict[str, Any], units: list[str]) -> list[Row]:
    rows = []
    counts: Counter[str] = Counter()
    for shard in sorted(folder.glob("shards/*-of-*")):
        with _locked_rows(shard, identity) as part:
            rows += part.rows()
            counts.update(part.units)
    expected = Counter(units)
    wrong = {unit: counts[unit] for unit in [*units, *counts] if counts[unit] != expected[unit]}
    if wrong:
        examples = ", ".join(f"{unit!r} {count} times" for unit, count in list(wrong.items())[:3])
        raise ValueError(
            f"The shards in {folder / 'shards'} do not cover the grid exactly once: {len(wrong)} units are missing or "
            f"doubled, such as {examples}. Finish every shard of one split, and remove the others."
        )
    order = {unit: index for index, unit in enumerate(units)}
    return sorted(rows, key=lambda row: order[row["unit"]])


def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("torch", "transformers", "numpy", "numba")}
    return {"kvcompress": __version__, "python": platform.python_version(), **packages}
