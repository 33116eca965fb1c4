"""The work that is timed. This file is run as a script on each checkout, so it imports only what both of them have.

It reads its setup from the first line of its input. Each later line names a workload, and it prints the seconds taken.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import fields
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch
from transformers.utils.logging import disable_progress_bar

import kvcompress
from kvcompress.attention import batch

ROUNDS = {"first-token": 5, "append": 20, "decode": 40, "batch-decode": 40, "batch-short": 40, "batch-prefill": 20}
LEAST_TOKENS = 4096  # `enable` compresses no shorter prompt
_APPENDED = 128  # tokens
_STEPS = 8  # of decoding, in a round
_BLOCK = 128  # tokens, as in vLLM on a CPU


class Workloads:
    def __init__(self, model: Any, ids: torch.Tensor) -> None:
        self.model = model
        self.ids = ids
        self.config = kvcompress.CompressionConfig(memory="1/16")
        self.cache = self.first_token()
        self.by_name: dict[str, Callable[[], object]] = {
            "first-token": self.first_token,
            "append": lambda: self.extend(1, _APPENDED),
            "decode": lambda: self.extend(_STEPS, 1),
            "batch-decode": self.batch_step([1] * 8, [200] * 8, compressed=True),
            "batch-short": self.batch_step([1] * 8, list(range(200, 2001, 250)), compressed=False),
            "batch-prefill": self.batch_step([512, 300], [0, 200], compressed=False),
        }
        for work in list(self.by_name.values())[1:]:
            work()  # so that no timed call compiles a kernel

    def first_token(self) -> Any:
        """Prefill the prompt in chunks, compress it and choose a token. Returns the cache."""
        options = {"max_new_tokens": 1, "do_sample": False, "return_dict_in_generate": True}
        with kvcompress.enable(self.model, self.config):
            output = self.model.generate(self.ids, attention_mask=torch.ones_like(self.ids), **options)
        return output["cache"] if "cache" in output else output["past_key_values"]

    def extend(self, passes: int, tokens: int) -> None:
        """Run the whole model on the compressed cache, and then take the new tokens out again."""
        for _ in range(passes):
            self.model(self.ids[:, :tokens], past_key_values=self.cache, logits_to_keep=1)
        self.cache.crop(-passes * tokens)

    def batch_step(self, counts: list[int], earlier: list[int], compressed: bool) -> Callable[[], None]:
        """Attention alone, in every layer, for requests with so many new tokens and earlier uncompressed ones."""
        layers = list(self.cache.state.compressed_layers.values())
        _, heads, _, head_dim = layers[0].keys.shape
        query_heads = self.model.config.num_attention_heads
        width = -(-(max(counts) + max(earlier)) // _BLOCK)
        shape = (len(counts) * width, heads, 2, _BLOCK, head_dim)
        pool = torch.randn(shape, dtype=self.model.dtype)
        table = _named(batch, "SegmentTable", "PageTable")([pool.clone() for _ in layers], 2)
        table.put(1, [_named(layer, "segment", "pages") for layer in layers])

        slots = [
            request * width * _BLOCK + position
            for request, (count, before) in enumerate(zip(counts, earlier, strict=True))
            for position in range(before, before + count)
        ]
        segment_slots = (int(compressed),) * len(counts)
        lengths = [count + before for count, before in zip(counts, earlier, strict=True)]
        columns = list(accumulate(counts, initial=0)), lengths, [0] * len(counts), segment_slots
        block_table = torch.arange(len(pool), dtype=torch.int32).view(len(counts), width)
        tensors = *(torch.tensor(column, dtype=torch.int32) for column in columns), block_table, torch.tensor(slots)
        arguments: list[Any] = [*tensors, tuple(counts), segment_slots]
        step = batch.Step(*arguments[: len(fields(batch.Step))])  # the first release takes only the tensors
        projection = torch.randn(len(slots), query_heads + 2 * heads, head_dim, dtype=pool.dtype)
        query, keys, values = projection.split([query_heads, heads, heads], 1)
        output = query.new_empty(query.shape)

        def attend() -> None:
            for layer in table.layers:
                batch.attend(query, keys, values, layer, step, head_dim**-0.5, output)

        return attend


def _named(holder: object, name: str, name_in_first_release: str) -> Any:
    return getattr(holder, name if hasattr(holder, name) else name_in_first_release)


@torch.no_grad()
def main() -> None:
    replies, sys.stdout = sys.stdout, sys.stderr
    warnings.simplefilter("ignore", FutureWarning)  # transformers is renaming `past_key_values`
    disable_progress_bar()
    torch.manual_seed(0)
    setup = json.loads(sys.stdin.readline())
    clock = getattr(time, setup["clock"])
    model, _ = kvcompress.load_model(setup["model"], device_map="cpu", dtype=setup["dtype"])
    workloads = Workloads(model, torch.tensor([setup["ids"]]))
    print(Path(kvcompress.__file__).resolve().parent, file=replies, flush=True)
    for line in sys.stdin:
        start = clock()
        workloads.by_name[line.strip()]()
        print(clock() - start, file=replies, flush=True)


if __name__ == "__main__":
    main()
