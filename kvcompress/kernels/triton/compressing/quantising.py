"""Quantising keys or values, as `round_to_grid` in `storage/quantiser.py` does. That function explains the steps."""

import triton
import triton.language as tl

from kvcompress import tuning
from kvcompress.kernels.triton import tiles
from kvcompress.kernels.triton.compressing import WIDE
from kvcompress.kernels.triton.launching import kernel

_BLOCKS = tl.constexpr(tuning.FEEDBACK_BLOCKS)
_LEAST_STRETCH, _MOST_STRETCH = map(tl.constexpr, tuning.STRETCH_RANGE)


@kernel(aligned=("vectors", "means", "scales", "metrics", "feedback", "rotation", "codes", "decoded"))
def quantise_vectors(
    vectors,  # [H, size, DIM]
    bits,  # [H, size]
    held_bits,  # [H, size]. Nothing is written for an entry that already has as few
    size,
    means,  # [H, DIM] float16
    scales,
    metrics,  # [H, DIM, DIM] bfloat16
    feedback,  # [H, F] float16
    rotation,  # [DIM, DIM] float16
    grids,  # [bits, 4]
    codes,  # [H, size, DIM]
    steps,  # [H, size] float16
    decodes,  # whether to write what the codes stand for
    decoded,  # [H, size, DIM]
    directions,  # [H, DIM] float32
    errors,  # [H, size] float32: along those directions
    DIM: tl.constexpr,
    N: tl.constexpr,
):
    head = tl.program_id(1).to(tl.int64)
    own_slots = tl.program_id(0) * N + tl.arange(0, N)
    slots = head * size + own_slots
    wanted = tl.load(bits + slots, mask=own_slots < size, other=0).to(tl.int32)
    changes = wanted < tl.load(held_bits + slots, mask=own_slots < size, other=0)
    if tl.max(changes.to(tl.int32)) == 0:
        return
    rows, channels = tl.arange(0, DIM)[:, None], tl.arange(0, DIM)[None, :]
    mean = tl.load(means + head * DIM + channels).to(tl.float32)
    scale = tl.load(scales + head * DIM + channels).to(tl.float32)
    grid = grids + 4 * tl.where(changes, wanted, 8)
    middle = tl.load(grid)

    # Each vector is measured in units of its largest channel, so that float16 holds it whatever its size.
    scaled = (tiles.load_vectors(vectors, slots * DIM, changes, DIM, DIM).to(tl.float32) - mean) * (1 / scale)
    unit = tl.maximum(tl.max(tl.abs(scaled), 1), 1e-30)
    points = tiles.product((scaled * (1 / unit)[:, None]).to(tl.float16), tl.load(rotation + rows * DIM + channels))
    step = tl.load(grid + 2) * tl.sqrt(tl.sum(points * points, 1) / DIM)
    step = tl.maximum(tl.minimum(step, tl.max(tl.abs(points), 1) / middle), 1e-20)
    points = _nearest(_with_error_feedback(points * (1 / step)[:, None], middle, feedback, head), middle)
    tiles.store_vectors(codes, slots * DIM, changes, (points + middle[:, None]).to(tl.uint8), DIM)
    grid_points = points.to(tl.float16)

    # The stretch is found in the model's own basis, so that the metric needs no rotation.
    centred = tiles.load_vectors(vectors, slots * DIM, changes, DIM, DIM).to(tl.float32) - mean
    direction = tl.load(directions + head * DIM + channels)
    error = tl.sum(centred * direction, 1)
    centred = (centred * (1 / unit)[:, None]).to(WIDE)
    along = tiles.product(centred, tl.load(metrics + (head * DIM + rows) * DIM + channels).to(WIDE))
    true_length = tl.sum(along * centred, 1)
    by_step = tiles.product(grid_points, tl.load(rotation + rows * DIM + channels)) * scale
    stretch = true_length / (tl.sum(along * by_step, 1) * step)
    step *= unit * tl.clamp(tl.where(stretch == stretch, stretch, 1.0), _LEAST_STRETCH, _MOST_STRETCH)
    step = tl.minimum(step, tl.load(grid + 3)).to(tl.float16)
    tl.store(steps + slots, step, mask=changes)
    tl.store(errors + slots, error - tl.sum(by_step * direction, 1) * step, mask=changes)
    if decodes:
        tiles.store_vectors(decoded, slots * DIM, changes, by_step * step[:, None] + mean, DIM)


@triton.jit
def _with_error_feedback(points, middle, feedback, head):
    """All blocks' corrections form one matrix, whose rows are zero up to the end of their own block."""
    DIM: tl.constexpr = points.shape[1]
    SIZE: tl.constexpr = DIM // _BLOCKS
    rows, channels = tl.arange(0, DIM)[:, None], tl.arange(0, DIM)[None, :]
    blocks = rows // SIZE
    later = _BLOCKS - 1 - blocks
    squares = (head + 1) * (_BLOCKS * (_BLOCKS - 1) // 2) - later * (later + 1) // 2  # before a block
    starts = (squares * SIZE + rows % SIZE * later - blocks - 1) * SIZE
    corrections = tl.load(feedback + starts + channels, mask=channels // SIZE > blocks, other=0.0)
    for block in range(_BLOCKS - 1):
        error = tl.where(channels // SIZE == block, points - _nearest(points, middle), 0.0)
        points = tiles.add_product(points, error.to(tl.float16), corrections)
    return points


@triton.jit
def _nearest(points, middle):
    return tl.clamp(tl.floor(points) + 0.5, -middle[:, None], middle[:, None])
