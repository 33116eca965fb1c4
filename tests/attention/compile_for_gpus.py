"""Compile every Triton kernel for real GPUs, with none at hand, and fail if one spills or needs too much memory.

Run: python tests/attention/compile_for_gpus.py [--dtype float16] [--widths 96] [--targets sm_80]

The back end makes its usual calls on CPU tensors, and each launch only compiles. So these are the users' kernels.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from unittest.mock import patch

os.environ["TRITON_INTERPRET"] = "0"

import torch
import triton
from triton.backends.compiler import GPUTarget

from kvcompress.attention import gpu, sample
from kvcompress.kernels.triton import launching

# With the shared memory that a program may use. That of sm_80 is the least of its family, which has the RTX cards.
TARGETS = {
    "sm_80": (GPUTarget("cuda", 80, 32), 99 * 1024),
    "sm_90": (GPUTarget("cuda", 90, 32), 227 * 1024),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64 * 1024),
}


class AbsentGpu:
    """As much of a driver as compiling needs."""

    def __init__(self, target):
        self.target = target

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return self.target.arch

    def get_current_stream(self, device):
        return None


def compiled_kernels(target, dtype, width):
    kernels = {}
    run = triton.JITFunction.run

    def compile_only(kernel, *arguments, **named):
        compiled = run(kernel, *arguments, **named | {"warmup": True})
        kernels[compiled.hash] = (f"{compiled.name} {named.get('M', '')}", compiled)

    triton.runtime.driver.set_active(AbsentGpu(target))
    launching.ON_ROCM = target.backend == "hip"
    with patch.object(triton.JITFunction, "run", compile_only):
        sample.answers(gpu, torch.device("cpu"), dtype, (width, width))
    return kernels.values()


def registers_and_spills(compiled):
    """For one thread. Spills are in bytes."""
    if "amdgcn" in compiled.asm:
        fields = dict(re.findall(r"\.(\w+): +(\d+)", compiled.asm["amdgcn"]))
        return int(fields["vgpr_count"]), int(fields["private_segment_fixed_size"]) + 4 * int(
            fields["vgpr_spill_count"]
        )
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    fields = dict(re.findall(r"(\w+):(\d+)", report))
    return int(fields["REG"]), int(fields["STACK"]) + int(fields["LOCAL"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtype", default="bfloat16", choices=["bfloat16", "float16", "float32"])
    parser.add_argument("--widths", default=[64, 128, 256], nargs="+", type=int)
    parser.add_argument("--targets", default=TARGETS, nargs="+", choices=TARGETS)
    options = parser.parse_args()

    faults = 0
    for name in options.targets:
        target, most_shared = TARGETS[name]
        for width in options.widths:
            for label, compiled in compiled_kernels(target, getattr(torch, options.dtype), width):
                registers, spills = registers_and_spills(compiled)
                shared = compiled.metadata.shared
                bad = spills > 0 or shared > most_shared
                faults += bad
                usage = f"{registers:3} registers, {spills} bytes spilled, {shared} shared"
                print(f"{'FAIL' if bad else 'ok':4} {name:6} width {width:3} {label:16} {usage}", flush=True)
    return faults > 0


if __name__ == "__main__":
    sys.exit(main())
