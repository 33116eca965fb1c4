"""A prefill with compression, ours beside kvpress's. It needs an environment of its own: `make bench-kvpress`."""

from functools import partial
from typing import Any

from transformers import DynamicCache

from eval.bench.machine import Machine, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import prefill

KEEP = 1 / 4


def beside_kvpress(machine: Machine) -> dict[str, Any]:
    import kvpress

    from eval.kvpress_fidelity import PRESSES

    model = machine.model
    ids = machine.ids(2048)

    def pressed(press: Any) -> None:
        with press(compression_ratio=1 - KEEP)(model):
            model.model(input_ids=ids, past_key_values=DynamicCache())
        for layer in model.model.layers:
            layer.self_attn.masked_key_indices = None  # KVzip evicts by leaving masks on the model

    def ours(method: str, count: int = 2048) -> None:
        prefill(model, CompressedCache(model, CompressionConfig(method, KEEP)), ids[:, :count])

    ours("rehearsal", 300)
    variants: dict[str, Any] = {"stock": lambda: prefill(model, DynamicCache(), ids)}
    variants |= {method: partial(ours, method) for method in ("rehearsal", "heavy_hitter")}
    variants |= {name: partial(pressed, press) for name, press in (PRESSES | {"KVzip": kvpress.KVzipPress}).items()}
    seconds = machine.time_alternately(variants, 3)
    ratios = {f"{name} / stock": ratio(seconds, name, "stock") for name in variants if name != "stock"}
    return {"ms": milliseconds(seconds), **ratios}
