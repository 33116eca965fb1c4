"""Score kvpress's presses and quantised caches on the questions of a `kvcompress eval tasks` run, for its `peers`.

    python -m eval.task_peers runs/tasks/contexts.jsonl runs/peers --presses KVzip SnapKV --quantised q4_0

Presses need kvpress's environment (see docs/measuring.md). The rows go to OUT/rows.jsonl, and a killed run resumes.

Each peer's own code chooses or rounds the pairs. They are then decoded from our pages, which the rows of a batch can
share, once these have given the same logits as the peer's own cache.
"""

import argparse
import copy
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm
from transformers import DynamicCache

from eval.quantised_fidelity import PEERS
from kvcompress import CompressedCache, CompressionConfig, load_model
from kvcompress.cache.generation.prefill import prefill
from kvcompress.checks import parse_share
from kvcompress.experiments.fidelity.sizes import full_cache_bytes_in_16_bits
from kvcompress.experiments.harness.results import Row, RowFile
from kvcompress.experiments.tasks.answering import ask, score
from kvcompress.experiments.tasks.questions import Context, read_contexts
from kvcompress.storage.entries import KVEntries

PRESSES = ("KVzip", "Compactor", "ExpectedAttention", "SnapKV", "StreamingLLM")
QUANTISED = {
    "q4_0": "llama.cpp q4_0, rotated",
    "q8_0": "llama.cpp q8_0",
    "quanto": "QuantizedCache, 4 bits",
    "fp8": "fp8",
}


def in_segment(model: Any, context: Context, theirs: Any) -> CompressedCache:
    """Our cache, with the pairs of a stock one, less any that a press has masked."""
    ids = torch.tensor([context.ids])
    cache = CompressedCache(model, CompressionConfig(keep=1, bits=8))  # a config that rounds takes sliding layers too
    cache.config = CompressionConfig(keep=1)
    state = cache.state
    state.history = state.history.extended(ids, None, None)
    state.schedule = replace(state.schedule, waiting=(0,))

    masks = {module.layer_idx: module.masked_key_indices for module in model.modules() if _has_mask(module)}
    segment = []
    for index, layer in enumerate(theirs.layers):
        state.layers[index].update(layer.keys[:, :, :0], layer.values[:, :, :0])
        # Only a sliding layer reads these positions, and it holds the last tokens.
        entries = KVEntries.plain(layer.keys[0], layer.values[0], len(context.ids) - layer.keys.shape[2])
        masked = torch.zeros_like(entries.present)
        if index in masks:
            _, heads, slots = masks[index]
            masked[heads, slots] = True
        segment.append((index, state.pack(index, [entries.without(masked)])))
    state.store(segment, 0)
    return cache


def _has_mask(module: Any) -> bool:
    return getattr(module, "masked_key_indices", None) is not None


def check_same_logits(model: Any, context: Context, ours: CompressedCache, theirs: Any) -> None:
    ids = torch.tensor([context.dialogues[0][0].ids])
    positions = len(context.ids) + torch.arange(ids.shape[1])[None]
    expected = model(ids, position_ids=positions, past_key_values=copy.deepcopy(theirs)).logits.float()
    found = model(ids, past_key_values=copy.deepcopy(ours)).logits.float()
    tolerance = 0.01 if model.dtype == torch.float32 else 0.5
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


def peer_caches(model: Any, context: Context, args: argparse.Namespace) -> Iterator[tuple[Row, Any]]:
    """Each peer's own cache, with the fields that name it."""
    if args.presses:
        from eval.kvpress_fidelity import RecordedPrefill

        recorded = RecordedPrefill(model, context.ids, with_kvzip="KVzip" in args.presses)
        stock = recorded.stock
    else:
        stock = prefill(model, DynamicCache(config=model.config), torch.tensor([context.ids]))

    for name in args.presses:
        for keep in args.keep:
            with recorded.pressed(name, keep) as (cache, _):
                # The share is what the kept pairs would take. KVzip only masks the others.
                yield {"method": f"kvpress {name}", "keep": keep, "share": keep, "kvpress": version("kvpress")}, cache
    for name in args.quantised:
        round_trip, package = PEERS[QUANTISED[name]]
        cache = copy.deepcopy(stock)
        stored = 0
        for layer in cache.layers:
            layer.keys, layer.values, layer_bytes = round_trip(layer.keys, layer.values)
            stored += layer_bytes
        share = stored / full_cache_bytes_in_16_bits(stock)
        yield {"method": QUANTISED[name], "bytes": stored, "share": share, package: version(package)}, cache


def measure(model: Any, tokenizer: Any, context: Context, args: argparse.Namespace) -> Iterator[Row]:
    for about, theirs in peer_caches(model, context, args):
        ours = in_segment(model, context, theirs)
        check_same_logits(model, context, ours, theirs)
        for row in score(context, ask(model, tokenizer, ours, context.dialogues)):
            yield about | row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("contexts", type=Path)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("--model", help="the run's model, if it was not the default")
    parser.add_argument("--presses", nargs="+", choices=PRESSES, default=[])
    parser.add_argument("--keep", nargs="+", type=parse_share, default=[1 / 4, 1 / 16], help="for the presses")
    parser.add_argument("--quantised", nargs="+", choices=QUANTISED, default=[])
    args = parser.parse_args()
    if not args.presses and not args.quantised:
        parser.error("name a peer with --presses or --quantised")

    contexts = read_contexts(args.contexts)
    args.out.mkdir(parents=True, exist_ok=True)
    file = RowFile(args.out, {name: vars(args)[name] for name in ("model", "presses", "keep", "quantised")})
    model, tokenizer = load_model(args.model)
    with torch.no_grad():
        for context in tqdm([context for context in contexts if context.digest not in file.units]):
            file.add(context.digest, list(measure(model, tokenizer, context, args)))


if __name__ == "__main__":
    main()
