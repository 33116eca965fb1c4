"""vLLM's own model as the `Host` of a compression, so that there is only one copy of the weights."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.host.interface import Attend, FedTokens, Ranks
from kvcompress.integrations.vllm.rotary import Rotary, frequencies_of, position_limit
from kvcompress.integrations.vllm.sizes import Shape

_PROBE_DISTANCE = 1000  # far enough that a scaled embedding's slow frequencies show

# Stands in for a layer's attention: from its index, its scaling, and its queries, keys and values `[t, heads, D]`.
LayerAttention = Callable[[int, float, Tensor, Tensor, Tensor], Tensor]

logger = logging.getLogger(__name__)


class Model(Protocol):
    """What `internals.py` knows of vLLM's model. All is of this rank's part."""

    shape: Shape
    device: torch.device
    ranks: Ranks
    config: Any  # of transformers
    longest: int  # text that the engine takes
    blocks: list[nn.Module]  # the decoder's, by layer
    output_embedding: Callable[[Tensor], Tensor] | None  # its rows for some ids; None if they cannot be read

    def run(self, ids: Tensor, position: int, attention: LayerAttention, request: str | None) -> None:
        """Feed `ids [t]` from a position on, with the request's adapter. vLLM's blocks are left alone."""

    def digest(self) -> str:
        """Of its weights and its config."""

    def output_projection(self, layer: int) -> Tensor | None:
        """`[H G D, hidden]`, of the layer's attention; None if it cannot be found."""


class EngineHost:
    """`compression/host.py` describes its methods."""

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
        self._rotary = self._find_rotations()
        if self._rotary.unexplained:
            self.warn("cannot reproduce the rotary embedding, so queries stay at their past positions")
        if self.output_embedding is None:
            self.warn("cannot read the output embedding, so easily guessed tokens count as much as others")

    def read_weights(self) -> str:
        """Before the first compression, and whenever they may have changed. Returns their digest."""
        self._value_metrics = [self._value_metric(layer) for layer in range(self.shape.layers)]
        return self.model.digest()

    @contextmanager
    def serving(self, request: str) -> Iterator[None]:
        self._request = request
        try:
            yield
        finally:
            self._request = None

    def room(self, position: int) -> int:
        return position_limit(self.model.config, self.model.longest) - position

    def rotations(self, length: int) -> Rotary:
        return self._rotary

    def value_metric(self, layer: int) -> Tensor | None:
        return self._value_metrics[layer]

    def replay(self, row: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        def attention(layer: int, scaling: float, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            queries = query.transpose(0, 1).unflatten(0, (self.shape.heads, -1)).float() * scaling
            output = attend(FedTokens(layer, queries, keys.transpose(0, 1), values.transpose(0, 1), Softmax()))
            return output.flatten(0, 1).transpose(0, 1)

        scales: dict[int, Tensor] = {}
        with ExitStack() as hooks:
            for layer, block in enumerate(self.model.blocks):
                hooks.enter_context(block.register_forward_hook(partial(_note_scale, scales, layer)))
            self.model.run(ids.to(self.device), position, attention, self._request)
        return scales

    def warn(self, shortfall: str) -> None:
        if shortfall not in self._warned:
            self._warned.add(shortfall)
            logger.warning("kvcompress %s.", shortfall)

    def _value_metric(self, layer: int) -> Tensor | None:
        shape = self.shape
        projection = self.model.output_projection(layer)
        if projection is None or len(projection) != shape.heads * shape.group * shape.width:
            return None
        columns = projection.float().unflatten(0, (shape.heads, shape.group, shape.width))
        return (columns @ columns.mT).mean(1)

    def _find_rotations(self) -> Rotary:
        """Feed one token alone at two positions: in every layer, its two queries differ by the rotation alone."""
        model = self.model
        distance = min(_PROBE_DISTANCE, model.longest - 1)
        queries: dict[int, list[Tensor]] = {}

        def attention(layer: int, scaling: float, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            queries.setdefault(layer, []).append(query.transpose(0, 1).to(torch.float32, copy=True))
            return values.repeat_interleave(self.shape.group, 1)

        for position in (0, distance):
            model.run(torch.tensor([self.vocab_size // 2], device=self.device), position, attention, None)
        frequencies = frequencies_of(model.config, self.shape.width, model.longest, self.device)
        return Rotary(frequencies, {layer: torch.stack(both) for layer, both in queries.items()}, distance)


def _note_scale(scales: dict[int, Tensor], layer: int, block: nn.Module, inputs: Any, output: Any) -> None:
    """vLLM's own blocks return the stream in two parts, which the next norm adds up."""
    parts = output if isinstance(output, tuple) else (output,)
    stream = sum(part.float() for part in parts[:2] if isinstance(part, Tensor))
    scales[layer] = 1 / torch.linalg.vector_norm(stream, dim=-1).median().clamp(min=1e-12)
