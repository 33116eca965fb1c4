"""How ragged a real model's compressed KV heads are, so that the timings can copy them with no weights.

`python -m eval.gpu.real_heads` writes real_heads.json. For each memory, layer and KV head, that file has the number of
entries at each of `BIT_WIDTHS`, after one compression of the text that comes with Python. The model has the `head_dim`
and the GQA groups of Llama-3.1-8B. At 1/16, its heads keep from 87 of the 4096 tokens to all of them.
"""

import copy
import json
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kvcompress import CompressedCache, CompressionConfig, load_model
from kvcompress.cache.generation.prefill import prefill
from kvcompress.experiments.speed import sample_ids
from kvcompress.files import write_text
from kvcompress.storage.segment import BIT_WIDTHS, Segment, entry_bytes

FILE = Path(__file__).with_suffix(".json")
MODEL = "HuggingFaceTB/SmolLM3-3B"
TOKENS = 4096
MEMORIES = ("1/16", "1/8")
SOURCE = f"Heads are as ragged, and bit widths as mixed, as in {MODEL}'s compressed cache of {TOKENS} tokens."


def ragged_entries(shape: dict[str, Any], tokens: int, memory: str) -> np.ndarray:
    """Return the entries `[layers, H, len(BIT_WIDTHS)]` of a 16-bit model of this shape, which fill its budget.

    Each layer repeats the heads of one real layer, and all counts are scaled by one factor. A head that would then
    have more entries than there are tokens leaves the rest of its bytes to the others.
    """
    real = np.array(json.loads(FILE.read_text())["entries"][memory])
    layers, heads, head_dim = shape["num_hidden_layers"], shape["num_key_value_heads"], shape["head_dim"]
    entries = real[np.arange(layers) % real.shape[0]][:, np.arange(heads) % real.shape[1]]
    sizes = [entry_bytes(bits, head_dim, head_dim, torch.bfloat16, tokens) for bits in BIT_WIDTHS]
    budget = float(Fraction(memory)) * layers * heads * tokens * 2 * head_dim * 2
    for _ in range(5):
        entries = entries * budget / (entries @ sizes).sum()
        entries *= np.minimum(1, tokens / entries.sum(2, keepdims=True))
    return entries.astype(int)


def spread(entries_by_head: np.ndarray) -> float:
    """Return the standard deviation of the heads' lengths, over their mean."""
    return float(entries_by_head.std() / entries_by_head.mean())


def entries_by_head(segment: Segment) -> list[list[int]]:
    lengths = {packed.bits: packed.lengths for packed in segment.packed_tensors}
    return [[lengths[bits][head] if bits in lengths else 0 for bits in BIT_WIDTHS] for head in range(segment.heads)]


def main() -> None:
    model, tokenizer = load_model(MODEL, dtype="bfloat16")
    exact = CompressedCache(model, CompressionConfig(min_tokens=TOKENS + 1))
    prefill(model, exact, sample_ids(model, tokenizer, TOKENS))
    entries = {}
    for memory in MEMORIES:
        cache = copy.deepcopy(exact)
        cache.config = CompressionConfig(memory=memory)
        cache.compress()
        entries[memory] = [entries_by_head(layer.segment) for layer in cache.layers]
    record = {"model": MODEL, "tokens": TOKENS, "bit_widths": BIT_WIDTHS, "entries": entries}
    write_text(FILE, json.dumps(record, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
