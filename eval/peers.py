"""Score kvpress's presses and quantised KV caches on the token ids of a `kvcompress eval tasks` or `fidelity` run.

    python -m eval.peers runs/tasks/contexts.jsonl runs/peers --presses KVzip SnapKV --quantised q4_0
    python -m eval.peers runs/fidelity/tasks.jsonl runs/fidelity_peers --quantised fp8 q8_0

The rows go to OUT/rows.jsonl, and a killed run resumes. Give that file to the first run as its setting `peers`.
kvcompress/experiments/harness/results.py lists the fields that such rows need, should you write your own.

Presses need kvpress's environment (`make .venv-5.2/.dev`), `quanto` needs optimum-quanto, and llama.cpp's formats need
the extras `gguf` and `plots`. Each press has its defaults, and its size is what its kept entries would take, although
KVzip only masks the others. A quantised cache is a round trip of the context's entries, and later entries stay exact.
Its size is the codes and their scales, with scales in 16 bits.

Each peer's own code chooses or quantises the entries. They are then decoded from our segments, which the sequences of
a batch can share, once these have given the same logits as the peer's own cache.
"""

import argparse
import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm
from transformers import DynamicCache
from transformers.cache_utils import QuantoQuantizedLayer

from kvcompress import CompressedCache, load_model
from kvcompress.cache.generation.prefill import cache_kwargs, prefill
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.checks import parse_share
from kvcompress.experiments.comparison.variants import counts_by_cache
from kvcompress.experiments.fidelity import probes
from kvcompress.experiments.harness.results import Row, RowFile, read_rows
from kvcompress.experiments.questions.reference import empty_full_cache
from kvcompress.experiments.tasks.questions import Context, Question, ask, score
from kvcompress.storage.entries import KVEntries

PRESSES = ("KVzip", "Compactor", "ExpectedAttention", "SnapKV", "StreamingLLM")
QUANTO_GROUP = 64

# It takes a layer's keys and values, [1, heads, tokens, head_dim], and returns them dequantised, with the bytes stored.
RoundTrip = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, int]]


def quanto(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """A layer of transformers' QuantizedCache at its best setting: 4 bits, with keys grouped along the tokens."""
    _, heads, tokens, _ = keys.shape
    if heads * tokens % QUANTO_GROUP:
        raise ValueError(f"quanto needs heads x tokens to divide by {QUANTO_GROUP}, not {heads} x {tokens}.")
    layer = QuantoQuantizedLayer(nbits=4, axis_key=-1, axis_value=0, q_group_size=QUANTO_GROUP)
    layer.update(keys, values)
    restored_keys, restored_values = layer.update(keys[:, :, :0], values[:, :, :0])
    numbers = keys.numel() + values.numel()
    return restored_keys, restored_values, numbers // 2 + numbers // QUANTO_GROUP * 4  # A scale and a shift each.


def fp8(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """The format E4M3, with no scale."""
    largest = torch.finfo(torch.float8_e4m3fn).max
    key_codes, value_codes = (each.clamp(-largest, largest).to(torch.float8_e4m3fn) for each in (keys, values))
    return key_codes.to(keys.dtype), value_codes.to(values.dtype), key_codes.nbytes + value_codes.nbytes


def llama_cpp(keys: Tensor, values: Tensor, block_type: str, rotate: bool) -> tuple[Tensor, Tensor, int]:
    restored_keys, key_bytes = _through_gguf(keys, block_type, rotate)
    restored_values, value_bytes = _through_gguf(values, block_type, rotate)
    return restored_keys, restored_values, key_bytes + value_bytes


def _through_gguf(vectors: Tensor, block_type: str, rotate: bool) -> tuple[Tensor, int]:
    import gguf

    head_dim = vectors.shape[-1]
    rotation = _hadamard(head_dim) if rotate else torch.eye(head_dim)
    ggml_type = gguf.GGMLQuantizationType[block_type]
    blocks = gguf.quantize((vectors.float().cpu() @ rotation).numpy(), ggml_type)
    restored = torch.from_numpy(gguf.dequantize(blocks, ggml_type)) @ rotation.T
    return restored.to(vectors), blocks.nbytes


def _hadamard(dim: int) -> Tensor:
    """An orthogonal matrix of Hadamard blocks, each as large as the largest power of two that divides `dim`."""
    from scipy.linalg import hadamard

    size = dim & -dim
    block = torch.from_numpy(hadamard(size)).float() / size**0.5
    return torch.block_diag(*[block] * (dim // size))


# For each choice of --quantised: its name in the rows, its round trip, and the package that quantises.
QUANTISED: dict[str, tuple[str, RoundTrip, str]] = {
    "q4_0": ("llama.cpp q4_0, rotated", partial(llama_cpp, block_type="Q4_0", rotate=True), "gguf"),
    "q8_0": ("llama.cpp q8_0", partial(llama_cpp, block_type="Q8_0", rotate=False), "gguf"),
    "quanto": ("QuantizedCache, 4 bits", quanto, "optimum-quanto"),
    "fp8": ("fp8", fp8, "torch"),
}


class RecordedPrefill:
    """One prefill for all presses, which is possible because a press acts on a layer only after it has attended.

    KVzip's scoring follows the prefill at once. It is slow and does not depend on the size, so its scores are kept.
    """

    def __init__(self, model: Any, ids: Tensor, with_kvzip: bool) -> None:
        import kvpress

        self.kvpress = kvpress
        self.model = model
        self.attentions = [layer.self_attn for layer in model.model.layers]
        self.calls: list[tuple[Any, dict[str, Any], Any]] = []
        self.kvzip = kvpress.KVzipPress(compression_ratio=0.5)
        self.kvzip.compress_post = self._keep_scores
        for attention in self.attentions:
            attention.rotary_emb = model.model.rotary_emb  # The presses look for it there.

        def record(attention: Any, args: Any, kwargs: dict[str, Any], output: Any) -> None:
            self.calls.append((attention, kwargs, output))

        hooks = [attention.register_forward_hook(record, with_kwargs=True) for attention in self.attentions]
        cache = DynamicCache()
        with self.kvzip(model) if with_kvzip else nullcontext():
            start = time.perf_counter()
            model.model(input_ids=ids, past_key_values=cache)
            self.seconds = time.perf_counter() - start
            for hook in hooks:
                hook.remove()
            self.full = copy.deepcopy(cache)
            start = time.perf_counter()
        self.kvzip_seconds = time.perf_counter() - start

    def _keep_scores(self, model: Any) -> None:
        self.kvzip_scores = self.kvzip.score_val.clone()

    @contextmanager
    def pressed(self, name: str, keep: float) -> Iterator[tuple[Any, float]]:
        """The press's cache, and the seconds that it took. KVzip evicts by masks on the model, which last the block."""
        cache = copy.deepcopy(self.full)
        if name == "KVzip":
            self.kvzip.score_val = self.kvzip_scores
            self.kvzip.compression_ratio = 1 - keep
            self.kvpress.KVzipPress.compress_post(self.kvzip, self.model)
            yield cache, self.kvzip_seconds
            for attention in self.attentions:
                attention.masked_key_indices = None
            return
        torch.manual_seed(0)
        press = getattr(self.kvpress, f"{name}Press")(compression_ratio=1 - keep)
        press.post_init_from_model(self.model)
        start = time.perf_counter()
        for attention, kwargs, output in self.calls:
            press.forward_hook(attention, [], {**kwargs, "past_key_values": cache}, output)
        yield cache, time.perf_counter() - start


def peer_caches(model: Any, ids: Tensor, args: argparse.Namespace) -> Iterator[tuple[Row, Any]]:
    """First the full cache, and then each peer's own cache with the fields that name it and give its size."""
    if args.presses:
        recorded = RecordedPrefill(model, ids, with_kvzip="KVzip" in args.presses)
    full = recorded.full if args.presses else prefill(model, DynamicCache(config=model.config), ids)
    full_bytes = sum(layer.keys.nbytes + layer.values.nbytes for layer in full.layers)
    yield {}, full

    for name, keep in product(args.presses, args.keep):
        with recorded.pressed(name, keep) as (cache, seconds):
            about = {"method": f"kvpress {name}", "keep": keep, "kvpress": version("kvpress")}
            size = {"bytes": round(keep * full_bytes), "memory": keep, "share": keep}
            yield about | size | {"cost": seconds / recorded.seconds}, cache
    for name, round_trip, package in map(QUANTISED.__getitem__, args.quantised):
        if round_trip is quanto and any(full.is_sliding):
            raise ValueError("transformers' QuantizedCache refuses sliding layers. Leave quanto out of --quantised.")
        cache = copy.deepcopy(full)
        stored = 0
        for layer in cache.layers:
            layer.keys, layer.values, layer_bytes = round_trip(layer.keys, layer.values)
            stored += layer_bytes
        size = {"bytes": stored, "memory": stored / full_bytes, "share": stored / full_cache_bytes_in_16_bits(full)}
        yield {"method": name, "keep": 1.0, package: version(package)} | size, cache


def in_segments(model: Any, ids: Tensor, theirs: Any) -> CompressedCache:
    """Our cache with the entries of a peer's, less any that a press has masked. Its logits are checked."""
    cache = empty_full_cache(model)
    state = cache.state
    state.history = state.history.extended(ids, None, None)
    state.schedule = replace(state.schedule, waiting=(0,))

    masks = {module.layer_idx: module.masked_key_indices for module in model.modules() if _has_mask(module)}
    for index, layer in enumerate(theirs.layers):
        state.layers[index].update(layer.keys[:, :, :0], layer.values[:, :, :0])
        # Only a sliding layer reads these positions, and it holds the last tokens.
        entries = KVEntries.plain(layer.keys[0], layer.values[0], ids.shape[1] - layer.keys.shape[2])
        masked = torch.zeros_like(entries.present)
        if index in masks:
            _, heads, slots = masks[index]
            masked[heads, slots] = True
        state.store([(index, state.pack(index, [entries.without(masked)]))], 0)

    sample = ids[:, -8:]
    positions = ids.shape[1] + torch.arange(sample.shape[1])[None]
    expected = model(sample, position_ids=positions, **cache_kwargs(model, copy.deepcopy(theirs))).logits.float()
    found = model(sample, **cache_kwargs(model, copy.deepcopy(cache))).logits.float()
    torch.testing.assert_close(found, expected, atol=0.01 if model.dtype == torch.float32 else 0.5, rtol=0)
    return cache


def _has_mask(module: Any) -> bool:
    return getattr(module, "masked_key_indices", None) is not None


def _masks_entries(module: Any) -> bool:
    return _has_mask(module) and len(module.masked_key_indices[0]) > 0


def read_contexts(path: Path) -> list[Context | probes.Task]:
    contexts: list[Context | probes.Task] = []
    for row in read_rows(path):
        if "dialogues" in row:
            dialogues = [[Question(**question) for question in dialogue] for dialogue in row["dialogues"]]
            contexts.append(Context(row["name"], row["kind"], row["ids"], dialogues))
        elif "probes" in row:
            contexts.append(probes.Task(row["document"], row["context"], [probes.Probe(**p) for p in row["probes"]]))
        else:
            raise ValueError(f"{path} holds no questions. Name the contexts.jsonl of tasks, or fidelity's tasks.jsonl.")
    return contexts


def measure(model: Any, tokenizer: Any, context: Context | probes.Task, args: argparse.Namespace) -> Iterator[Row]:
    ids = torch.tensor([context.ids if isinstance(context, Context) else context.context])
    caches = peer_caches(model, ids, args)
    _, full_cache = next(caches)
    if isinstance(context, probes.Task):
        full = probes.replies_from(model, full_cache, context)
        about = {"kind": "probes", "task": context.digest, "document": context.document, "tokens": ids.shape[1]}
        about |= {"seed": 0, "full_needle": probes.score(context, full, full)["needle"]}
    for fields, theirs in caches:
        cache = in_segments(model, ids, theirs)
        is_quantised = fields["keep"] == 1 and fields["memory"] < 1
        has_evicted = any(layer.keys.shape[2] < ids.shape[1] for layer in theirs.layers if not layer.is_sliding)
        fields["compressed"] = is_quantised or has_evicted or any(map(_masks_entries, model.modules()))
        if isinstance(context, probes.Task):
            yield about | fields | probes.score(context, full, probes.replies_from(model, cache, context))
        else:
            replies = ask(tokenizer, cache, context.dialogues)
            yield from (fields | row for row in score(context, replies))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("contexts", type=Path, help="a run's contexts.jsonl or tasks.jsonl")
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
    for name, counts in counts_by_cache(file.rows()).items():
        print(f"{name}: {counts}")


if __name__ == "__main__":
    main()
