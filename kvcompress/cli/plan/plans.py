"""The plan for one model, one compression config and one length of conversation."""

from typing import Any

from kvcompress.cache.hf.models import position_limit, text_config
from kvcompress.cli.plan.footprints import CachedLayer, Footprint, HostPlan, Scenario
from kvcompress.cli.plan.gpus import USABLE_SHARE
from kvcompress.cli.plan.in_transformers import in_transformers
from kvcompress.cli.plan.in_vllm import in_vllm
from kvcompress.cli.plan.skeleton import UntraceableError, build, cache_after_a_pass
from kvcompress.cli.plan.weights import Weights, weights_of
from kvcompress.compression.config import CompressionConfig, for_serving
from kvcompress.integrations.vllm.support import NO_OFFLOADING, unsupported
from kvcompress.storage.devices import gpu_work_sizes

DEFAULT_TOKENS = 32_000
_USUAL_GPU = 80 * 2**30  # a larger GPU compresses longer chunks, so working memory needs some size


class Plan:
    """Unless `compression` sets `min_tokens`, that is the servers'. `weight_bytes` replaces our estimate."""

    def __init__(
        self,
        config: Any,
        compression: CompressionConfig,
        tokens: int | None = None,
        gpu_bytes: int | None = None,
        weight_bytes: int | None = None,
    ) -> None:
        self.model = model = build(config)
        self.weights = weights_of(model) if weight_bytes is None else Weights(weight_bytes, "as given")
        self.tokens = _checked_length(tokens, max(0, position_limit(model) or 0))
        self.gpu_bytes = gpu_bytes or _USUAL_GPU
        self.layers: list[CachedLayer] = []
        try:
            cache = cache_after_a_pass(model, compression)
        except UntraceableError:
            raise
        except ValueError as refusal:
            self.in_transformers = HostPlan(refusal=str(refusal))
            self.in_vllm = HostPlan(
                notes=("Its config breaks none of our rules, but only an engine can check its layers.",)
            )
        else:
            self.layers = list(map(CachedLayer.of, cache.layers))
            sizes = gpu_work_sizes(self.gpu_bytes)
            scenario = Scenario(text_config(model), self.layers, for_serving(compression), self.tokens, sizes)
            self.in_transformers = in_transformers(scenario, cache.state)

        if compression.offload is not None:
            self.in_vllm = HostPlan(refusal=NO_OFFLOADING)
        elif (reason := unsupported(model.config, self.tokens)) is not None:
            self.in_vllm = HostPlan(refusal=f"kvcompress cannot run in vLLM with {reason}.")
        elif self.layers:
            self.in_vllm = in_vllm(scenario)

    @property
    def cache_memory(self) -> int:
        """What the weights leave of the GPU for KV caches. It is negative if they do not fit."""
        if self.weights.nbytes is None:
            raise ValueError(
                f"The weights are {self.weights.form}, whose size the config does not give. "
                "Give the size of the checkpoint's files, as in --weights 18GiB."
            )
        return int(USABLE_SHARE * self.gpu_bytes) - self.weights.nbytes

    def fitting(self, cache: Footprint) -> int:
        """Count the conversations that fit even if all are at their peak together, and share no prefix."""
        return max(0, self.cache_memory - cache.working) // cache.most


def _checked_length(tokens: int | None, limit: int) -> int:
    """A `limit` of 0 is none."""
    if tokens is None:
        return min(DEFAULT_TOKENS, limit or DEFAULT_TOKENS)
    if limit and tokens > limit:
        raise ValueError(
            f"--tokens is {tokens}, beyond the model's {limit} positions, which compression does not extend. "
            "Lower it, or add RoPE scaling to the config."
        )
    return tokens
