"""Compile every Triton kernel for real GPUs, with none at hand, and fail if one spills or needs too much memory.

    python tests/attention/compile_for_gpus.py [sm_80:128:bfloat16 ...] [--kernels decode_splits ...]

A build names a target, a head_dim and a dtype. `make test-gpu-builds` checks all of BUILDS with Triton 3.7.1, which
torch 2.13 brings; an A100 and an MI250 with Triton 3.2, which torch 2.6 brings; and an H100 with the installed Triton.
No float32 build is checked. A T4 or a float32 model uses no tensor cores, and may spill a few hundred bytes per thread.

For an H100 and heads like Llama-3.1-8B's, it also reads the decode kernel's machine code. That must need at most 128
registers, load no single bytes, and take at most MOST_INSTRUCTIONS for a quantised entry at every bit width.

The back end makes its usual calls on CPU tensors, so these are the users' kernels. Each launch must also equal the one
that Triton's own `kernel[grid](...)` makes, since ours takes a shorter way.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

os.environ["TRITON_INTERPRET"] = "0"
os.environ["TRITON_HIP_LLD_PATH"] = shutil.which("true")  # an old Triton wants ROCm's linker; we read only assembly

import absent_gpu
import torch
import triton
from triton.backends.compiler import GPUTarget

from kvcompress.attention import gpu, sample
from kvcompress.attention.batch import gpu as batch_gpu
from kvcompress.attention.batch import sample as batch_sample
from kvcompress.kernels.triton.launching import Launcher
from kvcompress.kernels.triton.variants import TILES
from kvcompress.storage.quantiser import BITS

# With the KiB of shared memory that a program may use.
TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), 64),  # T4
    "sm_80": (GPUTarget("cuda", 80, 32), 163),  # A100
    "sm_89": (GPUTarget("cuda", 89, 32), 99),  # L4, L40S, RTX 4090
    "sm_90": (GPUTarget("cuda", 90, 32), 227),  # H100
    "sm_100": (GPUTarget("cuda", 100, 32), 227),  # B200
    "sm_120": (GPUTarget("cuda", 120, 32), 99),  # RTX 5090
    "gfx90a": (GPUTarget("hip", "gfx90a", 64), 64),  # MI250
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64),  # MI300
}
# A build takes about ten seconds, so not every target gets every head_dim. The largest needs the most shared memory.
BUILDS = [
    *("sm_75:128:float16", "sm_80:128:bfloat16", "sm_89:256:bfloat16", "sm_90:64:bfloat16", "sm_90:128:bfloat16"),
    *("gfx90a:128:float16", "gfx942:256:bfloat16"),
]
MOST_INSTRUCTIONS = 47  # counted once for each warp. It is a third of what a loop that loads bytes took
HOOKS = slice(6, 9)  # among the arguments of a launch: those for Triton's profiler


def compiled_kernels(target, head_dim, dtype, names):
    """The kernels that the back ends compile for this target, by their labels."""
    found = {}
    launch = Launcher.__call__

    def launch_both_ways(launcher, grid, *arguments):
        if names and launcher.kernel.__name__ not in names:
            return
        launch(launcher, grid, *arguments)
        if target.backend == "hip":  # Triton's own would be another kernel, for tensors under 2 GiB
            return
        launcher.kernel[grid](*arguments, **launcher.constants)
        ours, own = ([*each[: HOOKS.start], *each[HOOKS.stop :]] for each in driver.launches[-2:])
        if len(ours) != len(own) or not all(map(is_same, ours, own)):
            raise AssertionError(f"Our launch of {launcher.kernel.__name__} is not Triton's own.")

    def note(kernel, *arguments, **named):
        compiled = warmup(kernel, *arguments, **named)
        host = {None: "", 0: " transformers"}.get(named.get("BLOCK"), " vLLM")
        found[compiled.name + host + " unusual" * named.get("UNUSUAL", False)] = compiled
        return compiled

    warmup = triton.JITFunction.warmup
    with (
        absent_gpu.running(target) as driver,
        patch.object(Launcher, "__call__", launch_both_ways),
        patch.object(triton.JITFunction, "warmup", note),
    ):
        sample.results(gpu, torch.device("cpu"), dtype, (head_dim, head_dim))
        batch_sample.results(batch_gpu.launch, torch.device("cpu"), dtype, 16, head_dim)
    return found


def is_same(ours, own):
    return ours is own if isinstance(ours, torch.Tensor) else ours == own


def registers_and_spills(compiled):
    """The registers that one thread uses, and the bytes that it spills."""
    if "amdgcn" in compiled.asm:
        fields = dict(re.findall(r"\.(\w+): +(\d+)", compiled.asm["amdgcn"]))
        spills = int(fields["private_segment_fixed_size"]) + 4 * int(fields["vgpr_spill_count"])
        return int(fields["vgpr_count"]), spills
    fields = dict(re.findall(r"(\w+):(\d+)", cuobjdump(compiled, "-res-usage")))
    return int(fields["REG"]), int(fields["STACK"]) + int(fields["LOCAL"])


def cuobjdump(compiled, option):
    tools = Path(triton.__file__).parent / "backends/nvidia/bin"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [tools / "cuobjdump", option, file.name]
        return subprocess.run(command, env={"PATH": str(tools)}, capture_output=True, text=True, check=True).stdout


def decode_loops(compiled):
    """The instructions for an entry in each loop over codes, sorted, and the kernel's loads of single bytes."""
    code = {
        int(at, 16): text for at, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", cuobjdump(compiled, "-sass"))
    }
    jumps = [(int(match[1], 16), at) for at, text in code.items() if (match := re.search(r"BRA.*0x([0-9a-f]+)", text))]
    loops = [(first, last) for first, last in jumps if first < last]
    bodies = [
        [text for at, text in code.items() if first <= at <= last]
        for first, last in loops
        if sum(first <= other[0] and other[1] <= last for other in loops) == 1
    ]
    over_codes = [body for body in bodies if sum("HADD2" in text or "HFMA2" in text for text in body) >= 32]
    tile = TILES["decode"][128]
    instructions = sorted(len(body) * tile.num_warps / tile.N for body in over_codes)
    return instructions, sum(bool(re.search(r"\bLD\w*\.\S*[US]8\b", text)) for text in code.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("builds", default=BUILDS, nargs="*", metavar="TARGET:HEAD_DIM:DTYPE")
    parser.add_argument("--kernels", nargs="+")
    options = parser.parse_args()

    faults = 0
    for build in options.builds:
        name, head_dim, dtype = build.split(":")
        target, most_shared = TARGETS[name]
        for label, compiled in compiled_kernels(target, int(head_dim), getattr(torch, dtype), options.kernels).items():
            registers, spills = registers_and_spills(compiled)
            shared = compiled.metadata.shared / 1024
            has_tensor_cores = name != "sm_75" and dtype != "float32"  # without, a few spills cannot be avoided
            bad = shared > most_shared or spills > (0 if has_tensor_cores else 1024)
            usage = f"{registers:3} registers, {spills} bytes spilled, {shared:.0f} of {most_shared} KiB shared"
            if build == "sm_90:128:bfloat16" and label in ("decode_splits transformers", "decode_splits vLLM"):
                instructions, byte_loads = decode_loops(compiled)
                bad |= len(instructions) != len(BITS) or instructions[-1] > MOST_INSTRUCTIONS
                bad |= registers > 128 or byte_loads > 0
                usage += (
                    f", {byte_loads} byte loads, {'/'.join(f'{n:.0f}' for n in instructions)} instructions an entry"
                )
            if name == "sm_90" and label.startswith("prefill"):  # the assembler may put a wait after each product
                code = cuobjdump(compiled, "-sass")
                products, waits = code.count("HGMMA"), code.count("WARPGROUP.DEPBAR")
                bad |= 2 * waits > products
                usage += f", {waits} waits for {products} products"
            faults += bad
            print(f"{'FAIL' if bad else 'ok':4} Triton {triton.__version__} {build:19} {label:34} {usage}", flush=True)
    return faults > 0


if __name__ == "__main__":
    sys.exit(main())
