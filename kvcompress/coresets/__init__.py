"""The methods that compress a KV cache, by name and as objects, and the code of those that need only a head's tensors.

A *coreset* is a subset of a KV head's entries that gives nearly the same attention output for every query up to some
norm. A method is *query-oblivious* if it chooses that subset without seeing any query. "The paper" is Ofek I. Cohen's
"Query-Oblivious Coresets for Softmax Attention: Improved Bounds and Efficient Constructions" (2026), whose methods are
in `balancing`.
"""

from kvcompress.coresets.balancing.balancekv import BalanceKV
from kvcompress.coresets.balancing.halving import Halving, HalvingRecentred
from kvcompress.coresets.balancing.kernel_halving import KernelHalving
from kvcompress.coresets.balancing.per_query import PerQuery
from kvcompress.coresets.base import Heads, Method, Selector
from kvcompress.coresets.heavy_hitter import HeavyHitter
from kvcompress.coresets.rehearsal import Rehearsal
from kvcompress.coresets.uniform import Uniform

__all__ = [
    "BalanceKV",
    "Halving",
    "HalvingRecentred",
    "Heads",
    "HeavyHitter",
    "KernelHalving",
    "Method",
    "PerQuery",
    "Rehearsal",
    "Selector",
    "Uniform",
]

METHODS: dict[str, type[Method]] = {
    "rehearsal": Rehearsal,
    "halving": Halving,
    "halving_recentred": HalvingRecentred,
    "balancekv": BalanceKV,
    "kernel_halving": KernelHalving,
    "uniform": Uniform,
    "heavy_hitter": HeavyHitter,
    "per_query": PerQuery,
}


def method_name(name: object) -> str:
    """The registered spelling of a name typed in any letter case, with or without hyphens."""
    letters = {known.replace("_", ""): known for known in METHODS}
    typed = "".join(filter(str.isalnum, name.lower())).replace("centered", "centred") if isinstance(name, str) else ""
    if typed not in letters:
        raise ValueError(f"Unknown method {name!r}. Choose one of {', '.join(METHODS)}, or pass a method object.")
    return letters[typed]
