"""vLLM's own model as the `Host` of a compression, so that there is only one copy of the weights."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from kvcompress.attention import batch
from kvcompress.compression.host.interface import Attend, Ranks, ReplayedTokens
from kvcompress.compression.host.output_metric import first_output, measuring_scales, projection_metric
from kvcompress.compression.host.rope import MatchedRope, match_layouts, names_rope
from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.integrations.vllm.worker.checkpoints import Checkpoint, Checkpoints, window_in
from kvcompress.integrations.vllm.worker.layers import AttentionLayer, RecurrentLayer
from kvcompress.integrations.vllm.worker.rope import frequencies_of, position_limit
from kvcompress.storage.tensors import narrowest, upload

_PROBE_DISTANCE = 1000  # far enough that the slow frequencies of a scaled RoPE show

# It replaces a layer's attention, and gets the layer, and queries, keys and values [t, heads, D].
LayerAttention = Callable[[AttentionLayer, Tensor, Tensor, Tensor], Tensor]

logger = logging.getLogger(__name__)


class Start(NamedTuple):
    """What a forward pass of our own continues from. By default that is an empty text, with no adapter."""

    request: str | None = None  # whose LoRA adapter applies
    checkpoint: Checkpoint = MappingProxyType({})
    tokens: int = 0  # those before the checkpoint


class Model(Protocol):
    """This rank's part of vLLM's model. `internals/model.py` implements it."""

    shape: Shape
    device: torch.device
    ranks: Ranks
    config: Any  # transformers' config
    max_model_len: int
    decoder_blocks: dict[int, nn.Module]  # those of the compressed layers
    output_embedding: Callable[[Tensor], Tensor] | None  # returns the ids' rows; None if they cannot be read

    @property
    def attention_layers(self) -> list[AttentionLayer]: ...

    @property
    def recurrent_layers(self) -> list[RecurrentLayer]: ...

    def block_ids(self, request: str) -> list[Tensor]:
        """Return a running request's row of each KV cache group's block table."""

    def before_forward(self, request: str, action: Callable[[], None]) -> None:
        """Call `action` once a request that begins in this step has its blocks."""

    def run(self, ids: Tensor, position: int, attention: LayerAttention, start: Start) -> Tensor:
        """Return the final hidden states of `ids [t]`. vLLM's blocks are left alone."""

    def read_weights(self) -> str:
        """Copy the sink logits afresh, and return a digest of the weights and the config."""

    def output_projection(self, layer: int) -> Tensor | None:
        """Return the layer's output projection `[H G D, hidden]`, or None if it cannot be found."""

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """Return the sum of all ranks' tensors. It may overwrite this one."""


class EngineHost:
    """`compression/host/interface.py` describes most of its methods. Those name a layer by its index in the model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.shape = model.shape
        self.device = model.device
        self.ranks = model.ranks
        self.output_embedding = model.output_embedding
        self.vocab_size: int = model.config.vocab_size
        self.placeholder_ids: list[int] = []  # a request with an image is never compressed

        self._compressed = [layer for layer in model.attention_layers if layer.is_compressed]
        self.indices = [layer.index for layer in self._compressed]
        self.blocks = [layer.blocks for layer in self._compressed]
        self.softmax = {layer.index: layer.softmax for layer in self._compressed}

        self._checkpoints = Checkpoints(model.attention_layers, model.recurrent_layers)
        self._start = Start()
        self._warned: set[str] = set()
        self._value_metrics: dict[int, Tensor | None] = {}
        self._rope = self._match_rope()
        self._stream_of = self._sum_of_parts if self._fuses_residual() else first_output
        self._is_partial = self._defers_all_reduce()
        if self.output_embedding is None:
            self.warn("cannot read the output embedding, so easily guessed tokens count as much as others")

    def read_weights(self) -> str:
        """Return the weights' digest. Call it before the first compression, and whenever they may have changed."""
        self._value_metrics = {layer: self._value_metric(layer) for layer in self.indices}
        return self.model.read_weights()

    def block_ids(self, request: str) -> list[Tensor]:
        """Return a running request's row of the block table of each compressed layer."""
        by_group = self.model.block_ids(request)
        return [by_group[layer.group] for layer in self._compressed]

    def checkpoint(self, request: str, tokens: int) -> Checkpoint:
        """Copy the windows and recurrent states of a request whose last forward pass ended after `tokens`."""
        return self._checkpoints.take(self.model.block_ids(request), tokens) if self.shape.checkpoint_bytes else {}

    def restore(self, request: str, checkpoint: Checkpoint, tokens: int) -> None:
        """Have a request that begins in this step continue from a checkpoint, which was taken after `tokens`."""
        if checkpoint:
            self.model.before_forward(
                request, lambda: self._checkpoints.restore(checkpoint, self.model.block_ids(request), tokens)
            )

    def tensor_of(self, ids: Sequence[int]) -> Tensor:
        """Return token ids as a `History` holds them."""
        return upload(np.array(ids, np.int32), self.device).to(narrowest(self.vocab_size))

    @contextmanager
    def serving(self, request: str, checkpoint: Checkpoint, tokens: int) -> Iterator[None]:
        """Meanwhile, replay with this request's LoRA adapter, and from its checkpoint after `tokens`."""
        self._start = Start(request, checkpoint, tokens)
        try:
            yield
        finally:
            self._start = Start()

    def positions_left(self, position: int) -> int:
        return position_limit(self.model.config, self.model.max_model_len) - position

    def rope_shifter(self, length: int) -> MatchedRope:
        return self._rope

    def value_metric(self, layer: int) -> Tensor | None:
        return self._value_metrics[layer]

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        def attention(layer: AttentionLayer, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            if layer.window is not None:
                return _attend_in_window(layer, self._window_before(layer, position), query, keys, values)
            queries = query.transpose(0, 1).unflatten(0, (self.shape.kv_heads, -1)).float() * layer.scaling
            replayed = ReplayedTokens(layer.owner, queries, keys.transpose(0, 1), values.transpose(0, 1), layer.softmax)
            return attend(replayed).flatten(0, 1).transpose(0, 1)

        if ids.is_cpu:
            ids = upload(ids.numpy(), self.device)
        with measuring_scales(self.model.decoder_blocks, self._stream_of) as scales:
            self.model.run(ids, position, attention, self._start)
        return scales

    def _window_before(self, layer: AttentionLayer, position: int) -> Tensor:
        """Return the checkpoint's entries `[n, H, 2, D]`, moved so that they end just before `position`.

        A rehearsal may skip thousands of positions, and a window's queries have never met a key from so far away.
        """
        if not self._start.tokens:
            return layer.blocks[:0, :, :, 0]
        entries = window_in(self._start.checkpoint, layer)
        if position == self._start.tokens:
            return entries
        keys, values = entries.unbind(2)
        by = torch.full((1,), position - self._start.tokens, device=self.device)
        return torch.stack([self._rope.shift(layer.owner, keys.float(), by).to(values.dtype), values], 2)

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
        head_dims = {layer.blocks.shape[-1] for layer in model.attention_layers}
        frequencies = frequencies_of(model.config, head_dims, model.max_model_len, self.device)
        layouts = match_layouts(queries, distance, frequencies, self.warn) if names_rope(model.config) else {}
        return MatchedRope(layouts, lambda source, device: frequencies[source])

    def _fuses_residual(self) -> bool:
        """Whether the decoder's blocks return the residual stream in two parts, for the next norm to add up.

        Most of vLLM's own models do. Some, such as EXAONE 4 and Cohere, also return a residual, but have added it
        already. We tell the two kinds apart by whether the model's output changes when that residual is zeroed.
        """
        _, output = self._probe(0)
        with ExitStack() as hooks:
            for block in self.model.decoder_blocks.values():
                hooks.enter_context(block.register_forward_hook(_zero_residual))
            _, without = self._probe(0)
        return bool((output - without).norm() > 0.02 * output.norm())

    def _defers_all_reduce(self) -> bool:
        """Whether each rank's blocks return only its share of their output, for the next norm to add up.

        Qwen3.5's do on a GPU. We tell by whether the ranks' outputs differ.
        """
        if self.ranks.count == 1:
            return False
        outputs: list[list[float]] = []
        with ExitStack() as hooks:
            for block in self.model.decoder_blocks.values():
                hook = block.register_forward_hook(
                    lambda *call: outputs.append(first_output(call[2]).flatten().tolist())
                )
                hooks.enter_context(hook)
            self._probe(0)
        first, second = np.array(self.ranks.gather(outputs)[:2])
        return bool((np.linalg.norm(first - second, axis=1) > 0.02 * np.linalg.norm(first, axis=1)).all())

    def _sum_of_parts(self, output: Any) -> Tensor:
        if not _has_residual(output):
            return first_output(output)
        added = output[0].to(torch.float32, copy=True)
        return (self.model.all_reduce(added) if self._is_partial else added) + output[1]

    def _probe(self, position: int) -> tuple[dict[int, Tensor], Tensor]:
        """Feed one token alone. Return its queries `[H G, 1, D]` in each layer, and its final hidden state."""
        queries = {}

        def attention(layer: AttentionLayer, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            queries[layer.index] = query.transpose(0, 1).to(torch.float32, copy=True)
            return values.repeat_interleave(query.shape[1] // values.shape[1], 1)

        output = self.model.run(torch.tensor([self.vocab_size // 2], device=self.device), position, attention, Start())
        return queries, output.to(torch.float32, copy=True)


def _attend_in_window(layer: AttentionLayer, earlier: Tensor, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """Attend as a real step would, but in blocks of our own, which start with the `earlier` entries `[n, H, 2, D]`."""
    device = query.device
    length = len(earlier) + len(query)
    blocks = layer.blocks.new_empty(-(-length // layer.blocks.shape[3]), *layer.blocks.shape[1:])
    slots = torch.arange(length, device=device)
    blocks[layer.at(slots[: len(earlier)])] = earlier
    starts, lengths, zero = (upload(np.array(each, np.int32), device) for each in ([0, len(query)], [length], [0]))
    table = torch.arange(len(blocks), dtype=torch.int32, device=device)[None]
    step = batch.Step(starts, lengths, zero, zero, table, slots[len(earlier) :], (len(query),), (batch.NO_SEGMENT,))
    output = query.new_empty(query.shape)
    held = batch.SegmentTable([blocks], 1).layers[0]
    batch.attend(query, keys, values, held, step, layer.scaling, output, layer.softmax, layer.window)
    return output


def _has_residual(output: Any) -> bool:
    return isinstance(output, tuple) and len(output) > 1 and isinstance(output[1], Tensor)


def _zero_residual(block: nn.Module, inputs: Any, output: Any) -> Any:
    return (output[0], torch.zeros_like(output[1]), *output[2:]) if _has_residual(output) else output
