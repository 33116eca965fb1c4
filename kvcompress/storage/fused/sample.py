"""A small input that reaches every branch of the kernels, for comparing them with torch's operations."""

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.entries import KVEntries
from kvcompress.storage.packing import pack_codes
from kvcompress.storage.quantiser import BITS, UNQUANTISED, Basis, error_feedback, from_grid, quantise_fewer
from kvcompress.storage.tensors import starts_of, upload, without_autocast

TOLERANCE = 0.05  # rounding causes 0.01, and a lack of error feedback more than 0.5
_HEADS = 2
_RUN = 80  # entries of each head at each bit width, which is more than a tile
_LONG = 2100  # entries, which is more than any program takes


@torch.no_grad()
def difference(launches: ModuleType, device: torch.device, dim: int) -> float:
    """Return the largest relative difference of any result. NaN counts as inf."""
    with without_autocast(device):
        pairs = [*_results(launches, device, dim), *_measurements(launches, device, dim)]
        shares = [(ours.float() - theirs.float()).abs().amax() / theirs.abs().amax() for ours, theirs in pairs]
    return float(torch.stack(shares).nan_to_num(torch.inf, torch.inf).amax())


def _results(launches: ModuleType, device: torch.device, dim: int) -> list[tuple[Tensor, Tensor]]:
    """Quantise, pack and unpack some vectors. Return each result beside what it should be."""
    rng = np.random.default_rng(0)
    size = _RUN * len(BITS)
    normal, mixing = (upload(rng.standard_normal((_HEADS, n, dim), np.float32), device) for n in (size, dim // 2))
    vectors, metric, direction = (normal + 1).bfloat16(), mixing.mT @ mixing, mixing[:, 0]
    bits = upload(np.tile(np.array(BITS, np.uint8).repeat(_RUN), (_HEADS, 1)), device)
    basis = Basis.fit(vectors, bits > 0, metric)
    arguments = (bits, torch.full_like(bits, UNQUANTISED), bits.new_zeros(vectors.shape), basis, metric)
    options = (error_feedback(basis, metric), direction, True)
    ours = launches.quantise(vectors, *arguments, *options)
    theirs = quantise_fewer(vectors.float(), *arguments, *options)
    decoded, other = (from_grid(each.codes, each.steps, bits, basis) for each in (ours, theirs))

    # One other rounding changes the later codes of its vector, so the sizes of the errors are compared.
    sizes = [((x - vectors) @ metric * (x - vectors)).view(_HEADS, len(BITS), -1).sum((0, 2)) for x in (decoded, other)]
    pairs = [((sizes[0] / sizes[1]).sqrt(), torch.ones_like(sizes[1])), (ours.vectors, decoded)]
    pairs.append((ours.errors, ((vectors - decoded) @ direction[..., None])[..., 0]))

    lengths = np.full((len(BITS), _HEADS), _RUN)
    starts = starts_of(lengths.T).T
    positions = torch.arange(_HEADS * size, device=device)
    steps = torch.stack([ours.steps, -ours.steps], 2)
    packed = []
    for bit_width, first in zip(BITS, starts, strict=True):
        slots = upload((first[:, None] + np.arange(_RUN)).ravel(), device)
        codes = launches.pack(ours.codes.flatten(0, 1), slots, bit_width)
        pairs.append(((codes == pack_codes(ours.codes.flatten(0, 1)[slots], bit_width)).all(), direction.new_ones(())))
        packed.append((bit_width, (codes, codes, steps.flatten(0, 1)[slots], slots.half(), slots)))
    into = KVEntries.empty((_HEADS, size), (dim, dim), vectors.dtype, device).with_bases(basis, basis)
    launches.unpack(packed, lengths, starts, into)
    mirrored = 2 * basis.mean[:, None] - decoded
    expected = (decoded, mirrored, *[positions.view(_HEADS, -1)] * 2, bits, ours.codes, ours.codes, steps)
    return [*pairs, *zip(into.columns, expected, strict=True)]


def _measurements(launches: ModuleType, device: torch.device, dim: int) -> list[tuple[Tensor, Tensor]]:
    """The same for rehearsal's passes. The numbers are small and whole, so that no rounding can break a tie."""
    rng = np.random.default_rng(0)

    def whole(*shape: int) -> Tensor:
        return upload(rng.integers(-3, 4, (_HEADS, *shape)).astype(np.float32), device)

    points, origin, towards, metric = whole(_LONG, 2 * dim), whole(1, 2 * dim), whole(5, 2 * dim), whole(dim, dim)
    mass, seeded, by, frequencies = whole(_LONG).relu(), whole(_LONG).long() - 1, 99 * whole(_LONG), whole(dim // 2)[0]
    entries = KVEntries.plain(points[..., :dim].bfloat16(), points[..., dim:].bfloat16())
    first, second = points[..., :dim].chunk(2, 2)
    cos, sin = (function(by[..., None] * frequencies) for function in (torch.cos, torch.sin))
    offsets = (points - origin)[..., dim:]
    squares = 99 * whole(5) + torch.arange(5, device=device) / 8
    nearest = (squares[:, None] - 2 * (points - origin) @ towards.mT).argmin(2).where(seeded < 0, seeded)
    members = (nearest[:, None] == torch.arange(5, device=device)[:, None]) * mass[:, None]
    sums, totals = launches.cluster_sums(entries, origin, mass, seeded, towards, squares)
    return [
        (
            launches.rotate(entries.keys, by, frequencies),
            torch.cat([first * cos - second * sin, second * cos + first * sin], 2),
        ),
        (launches.distances(entries.values, origin[..., dim:], metric), (offsets @ metric * offsets).sum(2)),
        (sums, members @ (points - origin)),
        (totals, members.sum(2)),
    ]
