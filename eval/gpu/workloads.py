"""Attention at a real model's size, through the entry points of both hosts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from attention.calls import Call, quantised
from torch import Tensor

from eval.gpu.real_heads import ragged_entries
from eval.gpu.rig import BLOCK, DTYPE, Rig
from eval.gpu.stock import layers_to_rotate
from kvcompress import attention
from kvcompress.attention import batch
from kvcompress.attention.softmax import Softmax
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import Basis
from kvcompress.storage.segment import BIT_WIDTHS, PackedTensor, Segment

Step = Callable[[], Tensor]  # runs all the layers, and returns the first one's output [B, t, H G, D]
TOLERANCE = 0.03  # of `Workload.error`. Rounding to bfloat16 causes about a tenth of this
_SHARPNESS = 3  # of the queries. Even attention would give the mean value, whichever entries a kernel read
_CHECKED_TOKENS = 2


@dataclass(frozen=True, eq=False)
class Workload:
    """One sequence's calls, one for each layer. In a batch, each sequence holds a copy of its own."""

    rig: Rig
    calls: list[Call]

    @classmethod
    def compressed(cls, rig: Rig, tokens: int, memory: str, buffered: int, new: int = 1) -> Self:
        """The text's last `buffered` tokens are uncompressed, and end with the `new` ones."""
        seen = tokens - buffered
        layers = ragged_entries(rig.scale.shape, seen, memory)
        return cls(rig, [_call(rig, ragged_segment(rig, entries, seen), seen, buffered, new) for entries in layers])

    @classmethod
    def uncompressed(cls, rig: Rig, tokens: int, new: int = 1) -> Self:
        nothing = np.zeros((rig.scale.shape["num_key_value_heads"], len(BIT_WIDTHS)), int)
        return cls(rig, [_call(rig, ragged_segment(rig, nothing, 0), 0, tokens, new)])

    @cached_property
    def layer_bytes(self) -> float:
        """The mean bytes that a layer's attention must read for one sequence. It needs no entry's position."""
        tensors = [tensor for call in self.calls for tensor in (call.buffer.keys, call.buffer.values)]
        for call in self.calls:
            for packed in call.layer.segment.packed_tensors:
                tensors += [packed.keys, packed.values, packed.steps, packed.log_weights]
        return sum(tensor.nbytes for tensor in tensors) / len(self.calls)

    def rotated(self, batch_size: int) -> list[Call]:
        """Return the calls of a step. The layers come several times over if they would stay in the L2 cache."""
        return self.calls * layers_to_rotate(self.rig, batch_size * self.layer_bytes * len(self.calls))

    def error(self, output: Tensor) -> float:
        """Return the relative error of a step's last tokens, in the sequence where it is largest."""
        errors = (output[:, -_CHECKED_TOKENS:].cpu() - self._expected).flatten(1).norm(dim=1)
        return float(errors.max() / self._expected.norm())

    @cached_property
    def _expected(self) -> Tensor:
        return replace(self.calls[0], query=self.calls[0].query[:, :, -_CHECKED_TOKENS:]).brute_force()

    def in_transformers(self, batch_size: int) -> Step:
        """Each layer puts the new tokens at the end of its buffer, and attends."""
        layers = []
        for call in self.rotated(batch_size):
            count = call.query.shape[2]
            keys, values = (x.expand(batch_size, -1, -1, -1) for x in (call.buffer.keys, call.buffer.values))
            layer = CompressedLayer()
            layer.clear_buffer(keys, values)
            layer.replace_all(copied(call.layer.segment, batch_size), call.layer.num_compressed)
            layer.update(keys, values)
            new = (call.query.expand(batch_size, -1, -1, -1), keys[:, :, -count:], values[:, :, -count:])
            layers.append((layer, *(x.transpose(1, 2).contiguous().transpose(1, 2) for x in new), call))

        def attend(layer: CompressedLayer, query: Tensor, keys: Tensor, values: Tensor, call: Call) -> Tensor:
            layer.num_buffered -= keys.shape[2]
            buffer = attention.UncompressedBuffer(*layer.update(keys, values))
            return attention.attend(query, layer, buffer, call.scaling, call.softmax)

        return lambda: [attend(*layer) for layer in layers][0]  # noqa: RUF015 (all of them must run)

    def in_vllm(self, batch_size: int) -> Step:
        """The uncompressed tokens lie in shuffled blocks, and each request has a slot in the segment table."""
        calls = self.rotated(batch_size)
        count = calls[0].query.shape[2]
        step, blocks, places = _engine_step(calls[0], batch_size)
        pools = []
        for call in calls:
            entries = torch.stack([call.buffer.keys[0], call.buffer.values[0]], 1).permute(2, 0, 1, 3)  # [T, H, 2, D]
            pool = entries.new_zeros(int(blocks.max()) + 1, *entries.shape[1:3], BLOCK, entries.shape[3])
            for own_blocks in blocks:
                pool[own_blocks[:-count], :, :, places[:-count]] = entries[:-count]
            pools.append(pool)
        table = batch.SegmentTable(pools, batch_size + 1)
        for slot in set(step.host_slots) - {batch.NO_SEGMENT}:
            table.put(slot, [copied(call.layer.segment, 1) for call in calls])

        def by_token(vectors: Tensor) -> Tensor:
            return vectors[0, :, -count:].transpose(0, 1).repeat(batch_size, 1, 1)

        vectors = [[by_token(x) for x in (call.query, call.buffer.keys, call.buffer.values)] for call in calls]
        outputs = [torch.full_like(query, torch.nan) for query, _, _ in vectors]

        def attend() -> Tensor:
            for (query, keys, values), layer, output in zip(vectors, table.layers, outputs, strict=True):
                batch.attend(query, keys, values, layer, step, calls[0].scaling, output)
            return outputs[0].unflatten(0, (batch_size, count))

        return attend


def _engine_step(call: Call, batch_size: int) -> tuple[batch.Step, Tensor, Tensor]:
    """Describe a batch of such calls. Also return each uncompressed token's block `[B, T]`, and its place there."""
    device, count = call.query.device, call.query.shape[2]
    compressed, length = call.layer.num_compressed, call.layer.seen
    first_block, end_block = compressed // BLOCK, -(-length // BLOCK)
    own_blocks = torch.randperm(batch_size * (end_block - first_block), device=device).view(batch_size, -1)
    block_table = torch.nn.functional.pad(own_blocks, (first_block, 0))
    positions = torch.arange(compressed, length, device=device)
    blocks, places = block_table[:, positions // BLOCK], positions % BLOCK
    slots = tuple(range(1, batch_size + 1)) if compressed else (batch.NO_SEGMENT,) * batch_size

    def column(numbers: object) -> Tensor:
        return torch.tensor(numbers, dtype=torch.int32, device=device)

    step = batch.Step(
        starts=column(range(0, (batch_size + 1) * count, count)),
        lengths=column([length] * batch_size),
        num_compressed=column([compressed] * batch_size),
        segment_slots=column(slots),
        block_table=block_table.int(),
        slots=(blocks * BLOCK + places)[:, -count:].flatten().contiguous(),
        counts=(count,) * batch_size,
        host_slots=slots,
    )
    return step, blocks, places


def _call(rig: Rig, segment: Segment, seen: int, buffered: int, new: int) -> Call:
    heads, head_dim = segment.heads, segment.key_dim
    keys, values = rig.normal(2, 1, heads, buffered, head_dim)
    layer = LayerStore()
    layer.clear_buffer(keys, values)
    layer.replace_all(segment, seen)
    buffer = attention.UncompressedBuffer(*layer.append(keys, values))
    query = _SHARPNESS * rig.normal(1, rig.scale.shape["num_attention_heads"], new, head_dim)
    return Call(query, layer, buffer, head_dim**-0.5, Softmax())


def ragged_segment(rig: Rig, counts: np.ndarray, seen: int) -> Segment:
    """Make one sequence's segment of random entries, with `counts [H, len(BIT_WIDTHS)]` of them."""
    bits = np.full((len(counts), max(1, counts.sum(1).max())), BIT_WIDTHS[0], np.uint8)
    for head, by_bit_width in enumerate(counts):
        bits[head, : by_bit_width.sum()] = np.repeat(BIT_WIDTHS, by_bit_width)
    entries = KVEntries.plain(*rig.normal(2, *bits.shape, rig.scale.shape["head_dim"]))
    entries = entries.without(entries.positions >= torch.from_numpy(counts.sum(1, keepdims=True)).to(rig.device))
    return Segment.pack([quantised(entries, torch.from_numpy(bits).to(rig.device))], DTYPE, seen)


def copied(segment: Segment, batch_size: int) -> Segment:
    """Return a segment in which each sequence has its own copy of this one's only sequence."""
    return replace(
        segment,
        packed_tensors=tuple(PackedTensor.join([packed] * batch_size) for packed in segment.packed_tensors),
        key_basis=segment.key_basis and Basis.join([segment.key_basis] * batch_size),
        value_basis=segment.value_basis and Basis.join([segment.value_basis] * batch_size),
        masked=segment.masked * batch_size,
        sources=tuple(range(batch_size)),
        source_index=torch.arange(batch_size, dtype=torch.int32, device=segment.source_index.device),
    )
