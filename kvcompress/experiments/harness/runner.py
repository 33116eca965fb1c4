"""Running an experiment: resuming, sharding, merging and reporting."""

import logging
import os
import platform
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from tqdm import tqdm

from kvcompress import __version__
from kvcompress.experiments.harness.experiment import Bench, Experiment
from kvcompress.experiments.harness.results import Row, RowFile, write_json
from kvcompress.experiments.harness.settings import make_settings, stored_settings

EXPERIMENTS = {
    "fidelity": ("fidelity", "Fidelity"),
    "e1": ("paper.e1", "Census"),
    "e2": ("paper.e2", "MatchedSize"),
    "e3": ("paper.e3", "ClosedLoop"),
    "e4": ("paper.e4", "Scaling"),
}

logger = logging.getLogger(__name__)


def run_experiment(
    name: str,
    bench: Bench,
    overrides: dict[str, Any],
    shard: tuple[int, int] | None = None,
    merge: bool = False,
    whole: bool = False,
) -> dict[str, Any]:
    """With `whole`, a launcher's processes do not split the work: the first does it, and the others wait."""
    if (name := name.strip().lower()) not in EXPERIMENTS:
        raise ValueError(f"Unknown experiment {name!r}. Choose one of {', '.join(EXPERIMENTS)}.")
    if shard is not None and (merge or not 1 <= shard[0] <= shard[1]):
        raise ValueError("A shard is 1/N to N/N. Merge in a call of its own, once all N are done.")
    package, class_name = EXPERIMENTS[name]
    kind = getattr(import_module(f"kvcompress.experiments.{package}.experiment"), class_name)
    experiment: Experiment = kind(make_settings(kind.Settings, kind.presets, bench.preset, overrides), bench)
    settings = stored_settings(experiment.settings)
    identity, units, folder = {**settings, **experiment.inputs()}, experiment.units(), bench.out / name

    launched = (
        shard is None and not (merge or whole) and int(os.environ.get("WORLD_SIZE", 1)) > 1
    )  # by accelerate or torchrun
    if launched:
        shard = int(os.environ["RANK"]) + 1, int(os.environ["WORLD_SIZE"])
    if shard is not None:
        with _rows(part := folder / "shards" / f"{shard[0]}-of-{shard[1]}", identity) as file:
            _measure(experiment, name, units[shard[0] - 1 :: shard[1]], file)
            (part / "done").touch()
        # Launched processes need no channel between them: whichever finishes last does the merge.
        if not launched or len(list(folder.glob(f"shards/*-of-{shard[1]}/done"))) < shard[1]:
            return {"experiment": name, "shard": list(shard)}

    with _rows(folder, identity) as file:
        if merge or launched:
            file.replace(_merged(folder, identity, units))
        experiment.prepare(folder)
        _measure(experiment, name, units, file)
        report = experiment.report(file.rows())
        summary = {"experiment": name, "settings": identity, "versions": _versions(), **report.summary()}
        write_json(folder / "summary.json", summary)
        report.write(folder, summary)
    return summary


@contextmanager
def _rows(folder: Path, identity: dict[str, Any]) -> Iterator[RowFile]:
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


def _measure(experiment: Experiment, name: str, units: list[str], file: RowFile) -> None:
    if left := [unit for unit in units if unit not in file.units]:
        for unit in tqdm(left, name, total=len(units), initial=len(units) - len(left)):
            with torch.no_grad():
                file.add(unit, list(experiment.measure(unit)))


def _merged(folder: Path, identity: dict[str, Any], units: list[str]) -> list[Row]:
    rows, counts = [], Counter[str]()
    for shard in sorted(folder.glob("shards/*-of-*")):
        with _rows(shard, identity) as part:
            rows += part.rows()
            counts.update(part.units)
    if wrong := {unit: counts[unit] for unit in [*units, *counts] if counts[unit] != (unit in units)}:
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
