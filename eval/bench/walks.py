"""The fast Gram-Schmidt walk beside the textbook's, and kernel halving beside the package goodpoints."""

from statistics import fmean
from typing import Any

import numpy as np
import torch

from eval.bench.machine import Machine, milliseconds, ratio
from kvcompress import select
from kvcompress.coresets.balancing.gram import factor
from kvcompress.coresets.balancing.walks.gram_schmidt import walk_rows
from kvcompress.coresets.instances import on_sphere, sphere
from kvcompress.experiments.paper.metrics import Errors
from kvcompress.storage.entries import KVEntries


def textbook_walk(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """O(m^2 r): every step moves all living pairs, through an r x r inverse kept by Sherman-Morrison updates."""
    rows = rows.copy()
    names = np.arange(len(rows))
    point = np.zeros(len(rows))
    signs = np.zeros(len(rows))
    ridge = 1e-9 * np.eye(rows.shape[1])
    inverse = np.empty(0)
    for last in range(len(rows) - 1, -1, -1):  # the pivot is the last living pair
        others = rows[:last]
        if last < 2 * rows.shape[1] or last % 256 == 255 or not inverse.size:
            inverse = np.linalg.inv(others.T @ others + ridge)
        direction = np.append(-others @ (inverse @ rows[last]), 1.0)
        with np.errstate(divide="ignore"):
            wall = np.copysign(1, direction)
            ahead = np.abs((wall - point[: last + 1]) / direction)
            behind = np.abs((-wall - point[: last + 1]) / direction)
        forward = rng.random() * (ahead.min() + behind.min()) < behind.min()
        hit = ahead.argmin() if forward else behind.argmin()
        point[: last + 1] += direction * (ahead[hit] if forward else -behind[hit])
        signs[names[hit]] = np.sign(point[hit])
        leaving = min(hit, last - 1)  # the frozen pair, or the next pivot
        if last:
            solved = inverse @ rows[leaving]
            inverse += np.outer(solved, solved / (1 - rows[leaving] @ solved))
        if hit != last:
            for array in (rows, names, point):
                array[[hit, last - 1]] = array[[last - 1, last]]
    return signs


def _instance(count: int, rho: float) -> tuple[np.ndarray, np.ndarray, Any]:
    rng = np.random.default_rng(0)
    keys, values = sphere(count, 8, 1, rng)
    pairs = KVEntries.plain(torch.from_numpy(keys), torch.from_numpy(values))
    errors = Errors(pairs.keys, pairs.values, torch.from_numpy(rho * on_sphere(2000, 8, rng)))
    return keys, values, lambda kept: errors(pairs[torch.as_tensor(kept)]).max().item()


def halving_level(machine: Machine) -> dict[str, Any]:
    keys, values, error = _instance(8192, 2)
    rng = np.random.default_rng(1)
    rows = factor(keys, values, 2, 256)
    found = {"fast": list[Any](), "textbook": list[Any]()}
    walk_rows(rows[:600], np.zeros(600), rng.random((2, 600)))
    variants = {
        "fast": lambda: found["fast"].append(walk_rows(rows, np.zeros(8192), rng.random((2, 8192)))),
        "textbook": lambda: found["textbook"].append(textbook_walk(rows, rng)),
        "factor": lambda: factor(keys, values, 2, 256),
    }
    seconds = machine.time_alternately(variants, 6)
    levels = {name: list(np.add(seconds[name], seconds["factor"])) for name in found}
    return {
        "ms": milliseconds(seconds),
        "textbook / fast, the walk": ratio(seconds, "textbook", "fast"),
        "textbook / fast, the level with its factor": ratio(levels, "textbook", "fast"),
        "worst error": {name: fmean(error(signs > 0) for signs in runs) for name, runs in found.items()},
        "norm of the signed sum": {name: fmean(np.linalg.norm(s @ rows) for s in runs) for name, runs in found.items()},
    }


def beside_goodpoints(machine: Machine) -> dict[str, Any]:
    """4096 pairs to 256, on one kernel. goodpoints is timed without and with its refinement, which ours lacks."""
    from goodpoints import kt

    keys, values, error = _instance(4096, 2)
    points = np.hstack([keys, values])

    def kernel(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.exp(2 * ((x[:, :8] * y[:, :8]).sum(1) - 1)) * (1 + x[:, 8] * y[:, 8]) / 2

    choosers = {
        "kernel_halving": lambda seed: select(keys, values, 256, "kernel_halving", radius=2, seed=seed).indices,
        "goodpoints split": lambda seed: kt.split(points, 4, kernel, seed=seed)[0],
        "goodpoints thin": lambda seed: kt.thin(points, 4, kernel, kernel, seed=seed),
        "halving": lambda seed: select(keys, values, 256, "halving", radius=2, seed=seed).indices,
        "uniform": lambda seed: select(keys, values, 256, "uniform", seed=seed).indices,
    }
    found: dict[str, list[Any]] = {name: [] for name in choosers}
    variants: Any = {name: lambda name=name: found[name].append(choosers[name](len(found[name]))) for name in choosers}
    seconds = machine.time_alternately(variants, 7)
    return {
        "ms": milliseconds(seconds),
        "goodpoints split / kernel_halving": ratio(seconds, "goodpoints split", "kernel_halving"),
        "worst error": {name: fmean(map(error, runs)) for name, runs in found.items()},
    }
