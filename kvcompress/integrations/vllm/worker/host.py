"""vLLM's own model as the `Host` of a compression, so that there is only one copy of the weights."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.host.interface import Attend, Ranks, ReplayedTokens
from kvcompress.compression.host.output_metric import first_output, measuring_scales, projection_metric
from kvcompress.compression.host.rope import MatchedRope, match_layouts, names_rope
from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.integrations.vllm.worker.rope import frequencies_of, position_limit
from kvcompress.storage.tensors import narrowest

_PROBE_DISTANCE = 1000  # far enough that the slow frequencies of a scaled RoPE show

# It replaces a layer's attention, and gets the layer's index, its scaling, and queries, keys and values [t, heads, D].
LayerAttention = Callable[[int, float, Tensor, Tensor, Tensor], Tensor]

logger = logging.getLogger(__name__)


class Model(Protocol):
    """This rank's part of vLLM's model. `internals/model.py` implements it."""

    shape: Shape
    device: torch.device
    ranks: Ranks
    config: Any  # transformers' config
    max_model_len: int
    decoder_blocks: list[nn.Module]  # by layer
    output_embedding: Callable[[Tensor], Tensor] | None  # returns the ids' rows; None if they cannot be read

    def run(self, ids: Tensor, position: int, attention: LayerAttention, request: str | None) -> Tensor:
        """Return the final hidden states of `ids [t]`, with the request's adapter. vLLM's blocks are left alone."""

    def digest(self) -> str:
        """Return a digest of its weights and its config."""

    def output_projection(self, layer: int) -> Tensor | None:
        """Return the layer's output projection `[H G D, hidden]`, or None if it cannot be found."""


class EngineHost:
    """`compression/host/interface.py` describes its methods."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.shape = model.shape
        self.device = model.device
        self.ranks = model.ranks
        self.output_embedding = model.output_embedding
        self.vocab_size: int = model.config.vocab_size
        self.placeholder_ids: list[int] = []
        self._request: str | None = None
        self._warned: set[str] = set()
        self._value_metrics: list[Tensor | None] = []  # by layer
        self._rope = self._match_rope()
        self._stream_of = _sum_of_parts if self._fuses_residual() else first_output
        if self.output_embedding is None:
            self.warn("cannot read the output embedding, so easily guessed tokens count as much as others")

    def read_weights(self) -> str:
        """Return the weights' digest. Call it before the first compression, and whenever they may have changed."""
        self._value_metrics = [self._value_metric(layer) for layer in range(self.shape.layers)]
        return self.model.digest()

    def tensor_of(self, ids: Sequence[int]) -> Tensor:
        """Return token ids as a `History` holds them."""
        return torch.tensor(ids, dtype=narrowest(self.vocab_size), device=self.device)

    @contextmanager
    def serving(self, request: str) -> Iterator[None]:
        """Replay with this request's LoRA adapter meanwhile."""
        self._request = request
        try:
            yield
        finally:
            self._request = None

    def positions_left(self, position: int) -> int:
        return position_limit(self.model.config, self.model.max_model_len) - position

    def rope_shifter(self, length: int) -> MatchedRope:
        return self._rope

    def value_metric(self, layer: int) -> Tensor | None:
        return self._value_metrics[layer]

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        def attention(layer: int, scaling: float, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            queries = query.transpose(0, 1).unflatten(0, (self.shape.kv_heads, -1)).float() * scaling
            output = attend(ReplayedTokens(layer, queries, keys.transpose(0, 1), values.transpose(0, 1), Softmax()))
            return output.flatten(0, 1).transpose(0, 1)

        with measuring_scales(dict(enumerate(self.model.decoder_blocks)), self._stream_of) as scales:
            self.model.run(ids.to(self.device), position, attention, self._request)
        return scales

    def warn(self, shortfall: str) -> None:
        if shortfall not in self._warned:
            self._warned.add(shortfall)
            logger.warning("kvcompress %s.", shortfall)

    def _value_metric(self, layer: int) -> Tensor | None:
        columns = self.model.output_projection(layer)
        return None if columns is None else projection_metric(columns, self.shape.kv_heads, self.shape.head_dim)

    def _match_rope(self) -> MatchedRope:
        model = self.model
        distance = min(_PROBE_DISTANCE, model.max_model_len - 1)
        here, there = (self._probe(position)[0] for position in (0, distance))
        queries = {layer: torch.stack([here[layer], there[layer]]) for layer in here}
        frequencies = frequencies_of(model.config, self.shape.head_dim, model.max_model_len, self.device)
        layouts = match_layouts(queries, distance, frequencies, self.warn) if names_rope(model.config) else {}
        return MatchedRope(layouts, lambda source, device: frequencies[source])

    def _fuses_residual(self) -> bool:
        """Whether the decoder's blocks return the residual stream in two parts, for the next norm to add up.

        Most of vLLM's own models do. Some, such as EXAONE 4 and Cohere, also return a residual, but have added it
        already. We tell the two kinds apart by whether the model's output changes when that residual is zeroed.
        """
        _, output = self._probe(0)
        with ExitStack() as hooks:
            for block in self.model.decoder_blocks:
                hooks.enter_context(block.register_forward_hook(_zero_residual))
            _, without = self._probe(0)
        return bool((output - without).norm() > 0.02 * output.norm())

    def _probe(self, position: int) -> tuple[dict[int, Tensor], Tensor]:
        """Feed one token alone. Return its queries `[H G, 1, D]` in each layer, and its final hidden state."""
        queries = {}

        def attention(layer: int, scaling: float, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            queries[layer] = query.transpose(0, 1).to(torch.float32, copy=True)
            return values.repeat_interleave(self.shape.group, 1)

        output = self.model.run(torch.tensor([self.vocab_size // 2], device=self.device), position, attention, None)
        return queries, output.to(torch.float32, copy=True)


def _has_residual(output: Any) -> bool:
    return isinstance(output, tuple) and len(output) > 1 and isinstance(output[1], Tensor)


def _zero_residual(block: nn.Module, inputs: Any, output: Any) -> Any:
    return (output[0], torch.zeros_like(output[1]), *output[2:]) if _has_residual(output) else output


def _sum_of_parts(output: Any) -> Tensor:
    return output[0].float() + output[1].float() if _has_residual(output) else first_output(output)
