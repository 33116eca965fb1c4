"""A head dump: one KV head at one prompt, in a safetensors file. E2 keeps these in OUT/dumps/.

The metadata are `format` ("kvcompress.head"), `version` and `query_radius`. The tensors are the other fields of
`HeadDump`. As in the paper, each is stored in half precision, or in float32 if that would overflow. Queries are scaled,
so q.k is the model's logit.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from kvcompress.experiments.paper.capture import Capture
from kvcompress.files import atomic

FORMAT = "kvcompress.head"
VERSION = 1
_TENSORS = ("keys", "values", "queries", "prompt_queries")


@dataclass(frozen=True)
class HeadDump:
    keys: Tensor  # [n, Dk]
    values: Tensor  # [n, Dv]
    queries: Tensor  # [steps G, Dk]: the decoding queries of the G query heads, step by step
    prompt_queries: Tensor  # [m, Dk]: a sample of the prefill's queries, with RoPE shifted to future positions
    query_radius: float  # the largest norm in `queries`

    @classmethod
    def of(cls, captured: Capture, layer: int, head: int) -> Self:
        def step_by_step(queries: Tensor) -> Tensor:  # [G, steps, Dk] to [steps G, Dk]
            return queries.transpose(0, 1).flatten(0, 1)

        keys = captured.keys[layer][head].cpu().double()
        values = captured.values[layer][head].cpu().double()
        queries = step_by_step(captured.queries[layer][head]).cpu().double()
        prompt_queries = step_by_step(captured.prompt_queries[layer][head]).cpu().double()
        return cls(keys, values, queries, prompt_queries, queries.norm(dim=1).max().item())

    def save(self, path: Path) -> None:
        tensors = {}
        for name in _TENSORS:
            tensor = getattr(self, name).contiguous()
            tensors[name] = tensor.half() if tensor.half().isfinite().all() else tensor.float()
        metadata = {"format": FORMAT, "version": str(VERSION), "query_radius": str(self.query_radius)}
        with atomic(path) as scratch:
            save_file(tensors, scratch, metadata)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != FORMAT:
                    raise ValueError(f"{path} is not a head dump. Move it away.")
                if int(metadata["version"]) > VERSION:
                    raise ValueError(f"{path} has the newer format version {metadata['version']}. Upgrade kvcompress.")
                keys, values, queries, prompt_queries = (file.get_tensor(name).double() for name in _TENSORS)
                radius = float(metadata["query_radius"])
        except (SafetensorError, KeyError) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Delete it, and it is captured again."
            ) from None
        recomputed = queries.norm(dim=1).max().item()
        if not abs(radius - recomputed) <= 0.005 * radius:  # Gate: the radii agree, to within half precision.
            raise ValueError(
                f"{path}: two query radii disagree, {radius:.4g} as captured and {recomputed:.4g} from the stored "
                "queries. Delete the file, and it is captured again."
            )
        return cls(keys, values, queries, prompt_queries, radius)
