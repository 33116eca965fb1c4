"""`select`: a coreset of one attention head's KV entries, with no model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.checks import check_count, parse_share
from kvcompress.compression.rehearsal.allocation import BitAllocation, count_slots
from kvcompress.compression.rehearsal.refitting import Reference
from kvcompress.compression.rehearsal.scoring import rank, value_effect
from kvcompress.compression.rehearsal.shrinking import (
    RefitTarget,
    exponential_noise,
    shrink,
)
from kvcompress.coresets import METHODS, Heads, Method, Rehearsal, Selector, method_name
from kvcompress.coresets.balancing.certified import CERTIFIED, certified
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import PAPER_CAP, Halver
from kvcompress.coresets.balancing.tai import Tai
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import UNQUANTISED


@dataclass(frozen=True)
class Selection:
    """A coreset. Attention over it is `softmax(q @ keys.T + log_weights) @ values`.

    For every method but `rehearsal`, `keys` and `values` are the input's rows at `indices`, and the log-weights are
    zero. `rehearsal` refits them, and a centroid has the index of the entry that seeded its cluster.
    """

    indices: Tensor  # [size], ascending
    keys: Tensor
    values: Tensor
    log_weights: Tensor
    note: str = ""  # with `eps`: what is guaranteed, or why every entry is kept


def select(
    keys: Any,
    values: Any,
    size: int | None = None,
    method: str | Method = "halving",
    *,
    eps: float | None = None,
    delta: float | None = None,
    radius: float | None = None,
    queries: Any = None,
    cap: int | None = PAPER_CAP,
    seed: int = 0,
) -> Selection:
    """Choose a coreset of one attention head's KV entries, with no model. Logits are q.k, with no further scaling.

    Args:
        keys: `[n, Dk]`, a tensor or an array.
        values: `[n, Dv]`.
        size: Keep exactly this many entries.
        method: The name of any of the cache's methods, which then runs in the paper's form; "tai", the paper's
            construction for a fixed dimension; or a method object.
        eps: In place of `size`, keep as few entries as the paper certifies for this error of the output.
        delta: With `eps` and "halving", the allowed probability that the error is larger.
        radius: The largest norm of a query. By default, it is the largest among `queries`.
        queries: `[m, Dk]`. "heavy_hitter", "per_query" and "rehearsal" need them.
        cap: Before "halving", "halving_recentred", "balancekv" or "tai", sample down to this many entries. With None,
            the walk takes them all.
        seed: The same seed gives the same result.

    Returns:
        A `Selection`. "rehearsal" refits the entries, so use its tensors and not the input's rows.

    Example:
        coreset = select(keys, values, 256, "halving", radius=1.0)
        outputs = (queries @ coreset.keys.T + coreset.log_weights).softmax(-1) @ coreset.values
    """
    if (size is None) == (eps is None):
        raise ValueError("Give either size, the number of entries to keep, or eps, the error to certify.")
    chosen = _method(method, cap)
    heads = one_head(keys, values, queries, radius, seed, chosen)
    entries = KVEntries.plain(heads.keys[0], heads.values[0])
    if delta is not None and (eps is None or type(chosen) is not METHODS["halving"] or not 0 < delta <= 0.5):
        raise ValueError('delta must be in (0, 1/2], and goes with eps and method="halving".')
    if size is not None:
        check_count("size", size)
        if size > len(entries):
            raise ValueError(f"size is {size}, but there are only {len(entries)} entries. Ask for fewer.")
        return _selection(entries if size == len(entries) else coresets(chosen, heads, [size])[0])

    name = next((name for name in CERTIFIED if type(chosen) is METHODS[name]), None)
    if name is None:
        raise ValueError(f"This method has no stopping rule. Give a size, or use eps with {', '.join(CERTIFIED)}.")
    if heads.query_radius is None:
        raise ValueError("eps is a promise about a ball of queries. Give its radius, or queries.")
    indices, note = certified(name, Points.of(heads), parse_share(eps, "eps"), delta)
    return _selection(entries[torch.from_numpy(indices)], note)


def coresets(method: Method, heads: Heads, sizes: Sequence[int]) -> list[KVEntries]:
    """Return one head's coresets of these sizes, each below its length. A halving method makes all in one recursion."""
    if isinstance(method, Rehearsal):
        return _fit_to_queries(method, heads, sizes)
    return cast(Selector, method).coresets(heads, sizes)


def _fit_to_queries(method: Rehearsal, heads: Heads, sizes: Sequence[int]) -> list[KVEntries]:
    """Run the rehearsal method on one head. With no model there is no replay, so the caller gives the queries."""
    assert heads.queries is not None
    entries = KVEntries.plain(heads.keys, heads.values)
    stats = AttentionStats.of(heads.queries.float()[:, None], entries, Softmax())
    nothing = torch.zeros_like(entries.present)
    effect = value_effect(entries, stats, None)
    ranking = rank(entries, stats, stats.peak, effect, nothing, centroid_weight=0 if method.subset else 1)
    reference = Reference.of(stats)
    found = []
    for size in sizes:
        bits = nothing.byte().scatter(1, ranking.importance.topk(size).indices, UNQUANTISED)
        allocation = BitAllocation(bits, *count_slots(ranking, bits, bits, method.subset).tolist())
        noise = exponential_noise(heads.rngs[0], len(entries), entries.keys.device)
        target = RefitTarget(reference, Softmax(), nothing, noise, keep_seed_positions=True, subset=method.subset)
        found.append(shrink(entries, ranking, allocation, target).head(0))
    return found


def one_head(keys: Any, values: Any, queries: Any, radius: float | None, seed: int, method: Method) -> Heads:
    """Check the input, and add what the method needs."""
    check_count("seed", seed, 0)
    keys = _matrix("keys", keys)
    values = _matrix("values", values, column=True)
    if len(keys) != len(values):
        raise ValueError(f"There are {len(keys)} keys but {len(values)} values. Give one value for each key.")
    if radius is not None and not 0 <= radius < math.inf:
        raise ValueError(f"radius must be finite and not negative, not {radius!r}.")
    attention = None
    if queries is not None:
        queries = _matrix("queries", queries).to(keys.device)
        if queries.shape[1] != keys.shape[1]:
            raise ValueError(f"queries have {queries.shape[1]} dimensions but keys {keys.shape[1]}. They must agree.")
        exact_queries = queries.cpu().double()  # some devices have no float64
        radius = exact_queries.norm(dim=1).max().item() if radius is None else radius
        if method.needs == "attention":
            exact_keys = keys.cpu().double()
            sums = [(block @ exact_keys.T).softmax(1).sum(0) for block in exact_queries.split(256)]
            attention = torch.stack(sums).sum(0)[None] / len(queries)
            attention = attention if keys.is_cpu else attention.float().to(keys.device)
    elif method.needs == "query_radius" and radius is None:
        raise ValueError("This method balances a ball of queries. Give its radius, or queries.")
    elif method.needs in ("queries", "attention"):
        raise ValueError("This method is fitted to queries. Give queries [m, Dk].")
    bound = None if radius is None else torch.tensor([radius], dtype=torch.float64, device="cpu")
    rngs = [np.random.default_rng(seed)]
    return Heads(keys[None], values[None], rngs, None if queries is None else queries[None], bound, attention)


def _matrix(name: str, array: Any, column: bool = False) -> Tensor:
    matrix = array.detach() if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
    if matrix.ndim == 1 and name != "keys":
        matrix = matrix[:, None] if column else matrix[None]
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise ValueError(f"{name} must be one head's non-empty matrix [n, dimension], not {list(matrix.shape)}.")
    if not matrix.isfinite().all():
        row = int((~matrix.isfinite()).any(1).nonzero()[0])
        raise ValueError(f"{name} are non-finite (NaN or infinity), first in row {row}. Remove or mend those rows.")
    return matrix if matrix.is_floating_point() else matrix.to(torch.float64 if matrix.is_cpu else torch.float32)


def _method(method: str | Method, cap: int | None) -> Method:
    if not isinstance(method, Method):
        method = Tai() if str(method).strip().lower() == "tai" else METHODS[method_name(method)]()
    takes_cap = isinstance(method, Halver) and type(method).cap is not None
    return replace(method, cap=cap) if takes_cap and cap != PAPER_CAP else method  # type: ignore[call-arg]


def _selection(entries: KVEntries, note: str = "") -> Selection:
    entries = entries[entries.positions.argsort()]
    return Selection(entries.positions, entries.keys, entries.values, entries.log_weights, note)
