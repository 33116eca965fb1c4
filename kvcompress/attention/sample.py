"""A small input that reaches every branch of a back end, for comparing one back end with another."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType

import torch
from torch import Tensor

from kvcompress.attention import portable
from kvcompress.attention.buffer import UncompressedBuffer, Visible
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import Codes, KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, Basis, round_to_grid
from kvcompress.storage.segment import BIT_WIDTHS
from kvcompress.storage.tensors import without_autocast

_HEADS = 2
_GROUP = 12  # so that a few tokens have the queries of a prefill
_ENTRIES = 400  # in the longer head: enough for two quantised splits
_BUFFER = 12
_LONG = 1024  # entries after an attention sink


def difference(backend: ModuleType, device: torch.device, dtype: torch.dtype, head_dims: tuple[int, int]) -> float:
    """The largest relative difference between this back end's results and the portable path's."""
    # The portable path multiplies in float32 here. In 16 bits it could share a fault of the device's.
    expected = results(portable, device, dtype, head_dims, query_dtype=torch.float32)
    return largest_difference(results(backend, device, dtype, head_dims), expected)


def largest_difference(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """Each difference is relative to the largest number in the expected tensor. NaN counts as inf."""
    both = zip(found, expected, strict=True)
    shares = [(ours.float() - theirs.float()).abs().amax() / theirs.abs().amax() for ours, theirs in both]
    return float(torch.stack(shares).nan_to_num(torch.inf, torch.inf).amax())


@torch.no_grad()
def results(
    backend: ModuleType,
    device: torch.device,
    dtype: torch.dtype,
    head_dims: tuple[int, int],
    query_dtype: torch.dtype | None = None,
) -> list[Tensor]:
    """A back end's results for a model in `dtype`. Queries are cast to `dtype` too, and then to `query_dtype`."""
    normal = normal_numbers(device, dtype)
    with without_autocast(device):
        return [
            *_of_every_branch(backend, normal, head_dims, query_dtype or dtype),
            *_beside_a_sink(backend, normal, head_dims, query_dtype or dtype),
        ]


def normal_numbers(device: torch.device, dtype: torch.dtype) -> Callable[..., Tensor]:
    """A function from a shape to random numbers. They are the same on every device, and leave torch's seed alone."""
    generator = torch.Generator("cpu").manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device, dtype)


def _of_every_branch(
    backend: ModuleType, normal: Callable[..., Tensor], head_dims: tuple[int, int], query_dtype: torch.dtype
) -> list[Tensor]:
    """Run a decode step, a short prefill and the attention sums: first plain, then with every option of a layer."""
    keys, values = (normal(_HEADS, _ENTRIES, dim) + normal(_HEADS, 1, dim) for dim in head_dims)
    device = keys.device
    entries = replace(KVEntries.plain(keys, values), log_weights=normal(_HEADS, _ENTRIES).float())
    uneven = entries.without(entries.positions >= torch.tensor([[_ENTRIES], [_ENTRIES // 8]], device=device))
    layer = compressed_layer(uneven, BIT_WIDTHS)
    layer.reorder([0, 0], torch.zeros(2, dtype=torch.long, device=device))
    buffer = UncompressedBuffer(*layer.append(*(normal(2, _HEADS, _BUFFER, dim) for dim in head_dims)))
    slots = torch.arange(_BUFFER, dtype=torch.int32, device=device).repeat(2, 1)
    scaling = head_dims[0] ** -0.5
    unusual = Softmax(3.0, 3 + normal(_HEADS, _GROUP).float())

    _repeat_last_token(backend, layer)
    found = [buffer.keys, buffer.values]
    for count in 1, _BUFFER - 1:
        query = 2 * normal(2, _HEADS * _GROUP, count, head_dims[0]).to(query_dtype)
        visible = Visible(20 * slots[:, -count:], slots[:, -count:] // 4)
        found.append(backend.attend(query, layer, buffer, scaling, Softmax()))
        found.append(backend.attend(query, layer, buffer._replace(mask=slots != 3, visible=visible), scaling, unusual))

    queries = 2 * scaling * normal(_HEADS, _BUFFER, head_dims[0]).float()
    other_log_mass = 6 + normal(_HEADS, _BUFFER).float()
    for softmax, oldest in (Softmax(), None), (Softmax(3.0), 20 * slots[0]):
        outputs, log_mass, sums = backend.sum_attention(queries, entries, softmax, other_log_mass, oldest)
        found += [outputs, log_mass, *sums.unbind(1)]
    return found


def _beside_a_sink(
    backend: ModuleType, normal: Callable[..., Tensor], head_dims: tuple[int, int], query_dtype: torch.dtype
) -> list[Tensor]:
    """Attend to a long head whose first entry takes most of the attention and has no value, as in trained models.

    The output then comes from weights so small that they, or their products with steps, are subnormal in float16.
    """
    keys = normal(1, _LONG, head_dims[0])
    slots = torch.arange(_LONG, device=keys.device)[None]
    is_first_half = slots < _LONG // 2
    # The halves cancel in the mean, so a back end cannot get the output from the basis alone.
    values = normal(1, 1, head_dims[1]) * (slots.sign() * (2 * is_first_half - 1))[..., None]
    query = normal(1, _GROUP, 1, head_dims[0]).to(query_dtype)
    scaling = 0.1 * head_dims[0] ** -0.5
    entries = replace(KVEntries.plain(keys, values), log_weights=slots.sign() * -11.0 * (2.0 - is_first_half.float()))

    found = []
    for bits in 8, UNQUANTISED:
        layer = compressed_layer(entries, [bits])
        buffer = UncompressedBuffer(*layer.append(keys[None, :, :1], values[None, :, :1]))
        found.append(backend.attend(query, layer, buffer, scaling, Softmax()))
    queries = scaling * query[:, :, 0].float()
    outputs, _, _ = backend.sum_attention(queries, entries, Softmax(), queries[:, :, 0], None)
    return [*found, outputs]


def _repeat_last_token(backend: ModuleType, layer: LayerStore) -> None:
    """Copy the buffer's last token into its first slot, with the back end's own kernel if it has one."""
    keys = layer.keys[:, :, -1:]
    values = layer.values[:, :, -1:]
    if hasattr(backend, "write_token"):
        backend.write_token(layer, 0, keys, values)
    else:
        layer.keys[:, :, :1] = keys
        layer.values[:, :, :1] = values


def compressed_layer(entries: KVEntries, bit_widths: Sequence[int]) -> LayerStore:
    """A layer of one sequence with an empty buffer. Its entries take the `bit_widths` in turn."""
    bits = torch.tensor(bit_widths, dtype=torch.uint8, device=entries.keys.device)
    bits = bits.repeat(len(entries.keys), len(entries) // len(bit_widths))
    key_basis = Basis.fit(entries.keys, entries.present, None)
    value_basis = Basis.fit(entries.values, entries.present, None)
    keys, key_steps = round_to_grid(entries.keys, bits, key_basis, None)
    values, value_steps = round_to_grid(entries.values, bits, value_basis, None)
    codes = Codes(bits, keys, values, torch.stack([key_steps, value_steps], 2), key_basis, value_basis)

    layer = LayerStore()
    layer.clear_buffer(entries.keys[None], entries.values[None])
    layer.store([replace(entries, codes=codes)], len(entries))
    return layer
