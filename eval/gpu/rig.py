"""What all parts share: the device, the sizes, the model, and a guard against the portable path."""

import gc
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from statistics import median
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from eval.gpu.options import Options
from kvcompress.attention import backends, portable
from kvcompress.attention.batch import portable as batch_portable
from kvcompress.experiments import speed
from kvcompress.experiments.harness.gauges import clock

T = TypeVar("T")
DTYPE = torch.bfloat16
BLOCK = 16  # tokens in one of vLLM's blocks
_LEAST_SAMPLE_SECONDS = 0.02  # so that the wait at a sample's end counts for little
_USABLE_MEMORY = 0.97  # of the device's. CUDA's libraries need the rest, and fail obscurely without it


class Build(NamedTuple):
    """A kind of model, for which the kernels are compiled apart."""

    dtype: torch.dtype
    head_dim: int
    group: int  # query heads for each KV head

    def __str__(self) -> str:
        return f"{str(self.dtype).removeprefix('torch.')}, head_dim {self.head_dim}"


@dataclass(frozen=True)
class Scale:
    """The targets are set for the first length and the first memory."""

    shape: dict[str, Any]
    lengths: tuple[int, ...]  # of a text, in tokens
    long_prompt: int
    memories: tuple[str, ...]
    batch_sizes: tuple[int, ...]
    buffered: int  # uncompressed tokens after a segment, while decoding
    chunk: int  # tokens that are prefilled at once after a segment
    rounds: int  # of each timing
    decode_steps: int
    past_the_cache: int  # bytes that a timing reads before it reads any of them again
    builds: tuple[Build, ...]  # for the checks. The first is that of the `shape`
    seeds: int  # random calls of each kind in a check
    longest_head: int  # entries, in such a call
    most_new: int  # tokens, likewise
    checked_prompt: int  # tokens, in the check of the cache


H100 = Scale(
    shape=speed.SHAPES["llama-3.1-8b"],
    lengths=(2**15, 2**13),
    long_prompt=2**17 - 1024,  # which leaves the model some positions for an answer
    memories=("1/16", "1/8"),
    batch_sizes=(8, 1, 64),
    buffered=512,  # which is their mean between two compressions
    chunk=2**13,
    rounds=5,
    decode_steps=16,
    past_the_cache=2**29,  # ten times an H100's L2 cache
    builds=(Build(DTYPE, 128, 4), Build(torch.float16, 64, 7), Build(torch.float32, 24, 1)),
    seeds=8,
    longest_head=3000,
    most_new=300,
    checked_prompt=17_000,  # which takes several chunks
)
TINY = Scale(
    shape=H100.shape
    | {"vocab_size": 260, "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
    | {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 32},
    lengths=(260,),
    long_prompt=260,
    memories=("1/8",),
    batch_sizes=(2,),
    buffered=3,
    chunk=70,
    rounds=1,
    decode_steps=1,
    past_the_cache=2**15,
    builds=(Build(DTYPE, 32, 2),),
    seeds=1,
    longest_head=40,
    most_new=70,
    checked_prompt=260,
)


class Rig:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.scale = TINY if options.dry_run else H100
        self.is_cuda = not options.dry_run
        self.device = torch.device("cuda:0" if self.is_cuda else "cpu")
        if self.is_cuda:
            if not torch.cuda.is_available():
                raise SystemExit(f"torch {torch.__version__} finds no GPU. --dry-run needs none.")
            torch.cuda.set_per_process_memory_fraction(_USABLE_MEMORY, self.device)
        torch.set_grad_enabled(False)
        torch.manual_seed(0)
        forbid_the_portable_path(setattr)

    @cached_property
    def model(self) -> Any:
        return speed.random_model(self.scale.shape, self.device, DTYPE)

    @cached_property
    def bandwidth(self) -> float:
        """The bytes that a large copy reads and writes in a second."""
        source = self.normal(2 * self.scale.past_the_cache)
        copy = torch.empty_like(source)
        return 2 * source.nbytes / self.seconds(lambda: copy.copy_(source))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=DTYPE, device=self.device)

    def free_bytes(self) -> int:
        """Free all that can be freed, and return the room for tensors."""
        gc.collect()
        if not self.is_cuda:
            return 2 * self.scale.past_the_cache
        torch.cuda.empty_cache()
        return int(_USABLE_MEMORY * torch.cuda.mem_get_info(self.device)[1]) - torch.cuda.memory_allocated(self.device)

    def seconds(self, step: Callable[[], object]) -> float:
        """Return the median time of a step that runs over and over, the host's work included."""

        def sample(repeats: int) -> float:
            start = clock(self.device)
            for _ in range(repeats):
                step()
            return (clock(self.device) - start) / repeats

        step()
        first = sample(1)
        later = [sample(ceil(_LEAST_SAMPLE_SECONDS / first)) for _ in range(self.scale.rounds - 1)]
        return median([first, *later])

    def captured(self, step: Callable[[], T]) -> Callable[[], T]:
        """Return the step as the replay of a CUDA graph. On a CPU, the step itself stands in for that."""
        step()  # which compiles the kernels and checks them
        if not self.is_cuda:
            return step
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            output = step()

        def replay(keeps_its_inputs_alive: object = step) -> T:
            graph.replay()
            return output

        return replay


def forbid_the_portable_path(replace: Callable[[Any, str, Any], None]) -> None:
    """Make any fall-back an error. Only the kernels' first-use check may run the portable path, as its reference."""
    warnings.filterwarnings("error", category=RuntimeWarning, module=backends.__name__)

    def guarded(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            is_reference = any(f.f_code is backends.passes_check.__code__ for f, _ in traceback.walk_stack(None))
            has_no_work = name == "sum_attention" and not (arguments[0].numel() and len(arguments[1]))
            if not (is_reference or has_no_work):
                raise AssertionError(f"A call fell back to the portable path, in {function.__module__}.{name}.")
            return function(*arguments)

        return call

    for module, name in (portable, "attend"), (portable, "sum_attention"), (batch_portable, "attend"):
        replace(module, name, guarded(getattr(module, name), name))
