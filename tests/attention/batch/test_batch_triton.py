"""The Triton kernel for an engine's step, in the interpreter, against brute force."""

import random
from dataclasses import replace

import pytest
import torch
from steps import Request, make_step, random_step
from torch.utils._python_dispatch import TorchDispatchMode

from kvcompress.attention.backends import VARIABLE
from kvcompress.attention.batch import attend, portable
from kvcompress.attention.layout import HeadRuns, SegmentLayout
from kvcompress.kernels.tables import MOST_SPLITS, Run
from kvcompress.storage.segment import BIT_WIDTHS

pytest.importorskip("triton")

from kvcompress.attention.batch import gpu
from kvcompress.kernels.triton.decoding import plan
from kvcompress.kernels.triton.launching import Launcher

DTYPES = [torch.float32, torch.float16, torch.bfloat16]
TOLERANCE = {torch.float32: 5e-5, torch.float16: 5e-3, torch.bfloat16: 3e-2}


@pytest.fixture(autouse=True)
def triton_unchecked(monkeypatch):
    monkeypatch.setenv(VARIABLE, "triton")
    monkeypatch.setattr("kvcompress.attention.launches._MOST_DECODED_QUERIES", 24)  # so that small inputs are prefills
    yield
    gpu._checked.cache_clear()


@pytest.fixture
def launches(monkeypatch):
    """The launcher, the grid and the arguments of each launch. None runs."""
    noted = []
    monkeypatch.setattr(Launcher, "__call__", lambda *launch: noted.append(launch))
    return noted


@pytest.mark.parametrize("seed", range(9))
def test_any_step_equals_brute_force(seed):
    dtype = DTYPES[seed % 3]
    call = random_step(seed, longest=70, dtype=dtype)
    assert call.error(call.through(gpu.attend)) < TOLERANCE[dtype]


def test_prefills_decodes_and_padding_share_a_step():
    requests = [
        Request(1, 40, (70,), num_compressed=1000),
        Request(35, 9, (0,), seed=1),
        Request(11, 0, seed=2),
        Request(),
    ]
    call = make_step(requests, heads=1, group=3, head_dim=40, block=48, dtype=torch.float16, padding=12)
    assert call.error(call.through(gpu.attend)) < TOLERANCE[torch.float16]


def test_a_requests_bits_do_not_depend_on_the_rest_of_the_step():
    request = Request(1, 21, (70,), num_compressed=1000, seed=1)
    alone = make_step([request], heads=1).through(gpu.attend)
    others = [Request(25, 0, seed=2), Request(1, 3, (5,), num_compressed=1024, seed=3)]
    assert torch.equal(make_step([*others, request], heads=1, seed=1).through(gpu.attend)[-1:], alone)


def test_a_step_copies_nothing_and_reads_nothing_on_the_host(launches):
    class OnlyAllocations(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments, named):
            assert operation.is_view or operation is torch.ops.aten.new_empty.default
            return operation(*arguments, **named)

    call = make_step([Request(15, 3, (9, 4), num_compressed=100), Request()])
    output = call.through(attend)
    launches.clear()
    with OnlyAllocations():
        attend(call.query, call.keys, call.values, call.layer, call.step, call.scaling, output)
    names = ["write_blocks", "plan_splits", "decode_splits", "merge_splits", "unpack_segments", "prefill_tiles"]
    assert [launcher.kernel.__name__ for launcher, *_ in launches] == names


@pytest.mark.parametrize("new", [1, 3], ids=["one token", "with drafts"])
def test_the_launches_can_be_replayed_for_other_requests_as_a_cuda_graph_would(launches, monkeypatch, new):
    later = make_step([Request(new, 20, (600, 9), num_compressed=1000, seed=1), Request(new, 5, seed=2)], padding=1)
    tensors = {name: value for name, value in vars(later.step).items() if isinstance(value, torch.Tensor)}
    blank = {name: torch.zeros_like(tensor) for name, tensor in tensors.items()}
    heads = later.layer.heads.clone()
    later.layer.heads.zero_()
    output = replace(later, step=replace(later.step, **blank, counts=(new,), host_slots=(0,))).through(gpu.attend)

    monkeypatch.undo()
    later.layer.heads.copy_(heads)
    for name, tensor in blank.items():
        tensor.copy_(tensors[name])
    for launcher, *arguments in launches:
        launcher(*arguments)
    assert later.error(output) < TOLERANCE[torch.float32]


def test_more_requests_than_a_launch_takes_go_in_groups(monkeypatch):
    monkeypatch.setattr("kvcompress.attention.launches._MOST_REQUESTS", 2)
    requests = [
        Request(new, 4, (9 * seed,), num_compressed=100, seed=seed)
        for seed, new in enumerate([1, 9, 12, 10, 20, 2, 11, 15])
    ]
    call = make_step(requests, heads=1, padding=1)
    assert call.error(call.through(gpu.attend)) < TOLERANCE[torch.float32]


@pytest.mark.parametrize("heads", [1, 8, 40, 300])
def test_no_request_has_more_splits_than_its_scratch_memory_holds(heads):
    """The kernels check no bounds. Each run here leaves a remainder of one entry."""
    draw = random.Random(heads)
    for most in 1, 10, 3000:
        runs = [[Run(bits, 64 * draw.randrange(most) + 1, 2, *[0] * 5) for bits in BIT_WIDTHS] for _ in range(heads)]
        layout = SegmentLayout.of([[HeadRuns(each, ()) for each in runs]], torch.device("cpu"))
        assert layout.splits[0] + max(heads, MOST_SPLITS // 4) <= plan.most_splits(heads)


def test_vectors_at_any_address_are_read():
    call = make_step([Request(3)])
    call.keys = torch.nn.functional.pad(call.keys.flatten(1), (1, 0))[:, 1:].view(call.keys.shape)
    assert call.error(call.through(gpu.attend)) < TOLERANCE[torch.float32]


def test_a_step_that_the_kernel_would_misread_is_refused():
    call = make_step([Request()])
    call.step = replace(call.step, segment_slots=call.step.segment_slots.long())
    with pytest.raises(ValueError, match="int32"):
        call.through(gpu.attend)


def test_the_kernel_passes_the_check_on_first_use(monkeypatch):
    monkeypatch.delenv(VARIABLE)
    assert gpu.kernel_works(torch.device("cpu"), torch.float16, 16, 16)


def test_a_kernel_that_ignores_segments_gives_a_warning_and_the_portable_path(monkeypatch):
    def without_segment(query, keys, values, layer, step, *rest):
        portable.attend(query, keys, values, layer, replace(step, segment_slots=step.segment_slots * 0), *rest)

    monkeypatch.delenv(VARIABLE)
    monkeypatch.setattr(gpu, "launch", without_segment)
    call = make_step([Request(lengths=(9, 4))])
    with pytest.warns(RuntimeWarning, match="differ"):
        assert call.error(call.through(gpu.attend)) < TOLERANCE[torch.float32]
