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

from eval.bench.machine import Machine, confidence_interval, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.forward.forward_pass import ForwardPass
from kvcompress.cache.forward.layer_calls import LayerCalls
from kvcompress.cache.generation.prefill import cache_kwargs, prefill
from kvcompress.cache.hf.attention.hook import AttentionCall
from kvcompress.cache.state import CacheState
from kvcompress.experiments.harness.shared_prefill import SharedPrefill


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


def _compare(machine: Machine, model: Any, feed: Callable[[str], object], rounds: int) -> dict[str, Any]:
    def never_hooked() -> None:
        with unhooked(model):
            feed("never hooked")

    hooked = {name: partial(feed, name) for name in ("keep=1", "stock cache")}
    hooked["keep=1"]()
    seconds = machine.time_alternately({"never hooked": never_hooked, **hooked}, rounds)
    ratios = {name: ratio(seconds, name, "never hooked") for name in hooked}
    intervals = {name: confidence_interval(seconds, name, "never hooked") for name in hooked}
    return {"ms": milliseconds(seconds), **ratios, "95%": intervals}


def overhead(machine: Machine) -> dict[str, Any]:
    """The prefill runs on the first layer alone: it takes many short rounds to resolve 2%.

    The hook's cost for each layer keeps its weight there, and its cost for each pass weighs more.
    """
    model = machine.model
    ids = machine.ids(8000)
    shallow = copy.deepcopy(model)
    shallow.model.layers = shallow.model.layers[:1]
    shallow.config.num_hidden_layers = 1

    def read(name: str) -> None:
        prefill(shallow, _empty_caches(shallow)[name], ids)

    figures = {"prefill": _compare(machine, shallow, read, 60)}

    caches = _empty_caches(model)
    prefill(model, caches["keep=1"], ids)
    for index, layer in enumerate(caches["keep=1"].layers):
        for name in ("never hooked", "stock cache"):
            caches[name].update(layer.keys, layer.values, index)

    def step(name: str) -> None:
        model(ids[:, :1], **cache_kwargs(model, caches[name]))

    return figures | {"decode": _compare(machine, model, step, 120)}


@contextmanager
def timing_our_code(machine: Machine) -> Iterator[dict[str, float]]:
    """Yields a dict that, once the block ends, holds the seconds that its forward passes spent in our code."""
    seconds: defaultdict[str, float] = defaultdict(float)

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            start = machine.clock()
            result = function(*args, **kwargs)
            seconds[name] += machine.clock() - start
            return result

        return run

    real_attend = LayerCalls.attend

    def attend(self: LayerCalls, call: AttentionCall) -> Any:
        return real_attend(self, replace(call, stock=timed("stock attention", call.stock)))

    begin = timed("around the model", ForwardPass.__init__)
    commit = timed("around the model", ForwardPass.commit)
    ours: dict[str, float] = {}
    with (
        patch.multiple(ForwardPass, __init__=begin, commit=commit),
        patch.object(LayerCalls, "attend", timed("hook", attend)),
        patch.object(CacheState, "update", timed("storing", CacheState.update)),
    ):
        yield ours
    ours["around the model"] = seconds["around the model"]
    ours["around its attention"] = seconds["hook"] - seconds["stock attention"]
    ours["storing pairs"] = seconds["storing"]


def own_time(machine: Machine) -> dict[str, Any]:
    """The share of one prefill that is spent in our code, when it also records all that any method needs.

    Unlike a ratio of two runs, this is free of the machine's drift. It includes storing the pairs, as any cache must.
    """
    ids = machine.ids(8000)
    SharedPrefill(machine.model, ids[:, :300], CompressedCache)
    with timing_our_code(machine) as ours:
        total = machine.timed(partial(SharedPrefill, machine.model, ids, CompressedCache))
    shares = {name: seconds / total for name, seconds in ours.items()}
    return {"seconds": total, "share": sum(shares.values()), **shares}
