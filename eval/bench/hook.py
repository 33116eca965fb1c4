"""What the hook costs a model that is given a stock cache, or one that keeps everything."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

from transformers import DynamicCache
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from eval.bench.rig import Rig, interval, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.forward import ForwardPass
from kvcompress.cache.generation import prefill
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.hf.hook import AttentionCall


@contextmanager
def unhooked(model: Any) -> Iterator[None]:
    """The model as if it had never met a compressed cache."""
    body = type(model.model)
    wrapper = body.forward
    lookup = vars(ALL_ATTENTION_FUNCTIONS).pop("get_interface", None)
    body.forward = wrapper.__wrapped__
    try:
        yield
    finally:
        body.forward = wrapper
        if lookup is not None:
            ALL_ATTENTION_FUNCTIONS.get_interface = lookup


def _empty_caches(model: Any) -> dict[str, Any]:
    ours = CompressedCache(model, CompressionConfig(keep=1))
    return {"never hooked": DynamicCache(), "stock cache": DynamicCache(), "keep=1": ours}


def _compare(rig: Rig, model: Any, feed: Callable[[str], object], rounds: int) -> dict[str, Any]:
    def never_hooked() -> None:
        with unhooked(model):
            feed("never hooked")

    hooked = {name: partial(feed, name) for name in ("keep=1", "stock cache")}
    hooked["keep=1"]()
    seconds = rig.in_turns({"never hooked": never_hooked, **hooked}, rounds)
    ratios = {name: ratio(seconds, name, "never hooked") for name in hooked}
    return {"ms": milliseconds(seconds), **ratios, "95%": {n: interval(seconds, n, "never hooked") for n in hooked}}


def overhead(rig: Rig) -> dict[str, Any]:
    """The prefill runs on the first layer alone: it takes many short rounds to resolve 2%.

    The hook's cost for each layer keeps its weight there, and its cost for each pass weighs more.
    """
    ids, shallow = rig.ids(8000), copy.deepcopy(rig.model)
    shallow.model.layers, shallow.config.num_hidden_layers = shallow.model.layers[:1], 1
    figures = {"prefill": _compare(rig, shallow, lambda n: prefill(shallow, _empty_caches(shallow)[n], ids), 60)}

    caches, token = _empty_caches(rig.model), ids[:, :1]
    for index, layer in enumerate(prefill(rig.model, caches["keep=1"], ids).layers):
        for name in ("never hooked", "stock cache"):
            caches[name].update(layer.keys, layer.values, index)
    return figures | {"decode": _compare(rig, rig.model, lambda name: rig.model(token, cache=caches[name]), 120)}


def own_time(rig: Rig) -> dict[str, Any]:
    """The share of one prefill that is spent in our code, when it also records all that any method needs.

    Unlike a ratio of two runs, this is free of the machine's drift. It includes storing the pairs, as any cache must.
    """
    seconds: defaultdict[str, float] = defaultdict(float)

    def clocked(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            start, result = rig.clock(), function(*args, **kwargs)
            seconds[name] += rig.clock() - start
            return result

        return run

    def run(
        self: ForwardPass, forward: Callable[..., Any], arguments: dict[str, Any], real: Any = ForwardPass.run
    ) -> Any:
        return real(self, clocked("model", forward), arguments)

    def attend(self: ForwardPass, call: AttentionCall, real: Any = ForwardPass.attend) -> Any:
        return real(self, replace(call, stock=clocked("stock attention", call.stock)))

    ids = rig.ids(8000)
    SharedPrefill(rig.model, ids[:, :300], CompressedCache)
    with patch.multiple(
        ForwardPass, run=run, attend=clocked("hook", attend), update=clocked("storing", ForwardPass.update)
    ):
        total = rig.timed(partial(SharedPrefill, rig.model, ids, CompressedCache))
    shares = {
        "around the model": total - seconds["model"],
        "around its attention": seconds["hook"] - seconds["stock attention"],
        "storing pairs": seconds["storing"],
    }
    return {"seconds": total, "share": sum(shares.values()) / total} | {n: x / total for n, x in shares.items()}
