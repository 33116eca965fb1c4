"""Filling Triton's cache on all cores, since each kernel takes 5 to 15 seconds to compile.

Every worker makes the same calls, and launches nothing. The first to reach a kernel claims it, and compiles it.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from unittest.mock import patch

import torch

from eval.gpu.parts import checks, sweep
from eval.gpu.report import Row
from eval.gpu.rig import Rig
from kvcompress.attention.backends import VARIABLE
from kvcompress.kernels.triton.launching import Launcher


def compile_kernels(rig: Rig) -> Iterator[Row]:
    os.environ[VARIABLE] = "triton"  # which skips the first-use check
    torch.set_num_threads(1)
    launch = Launcher.__call__

    def compile_if_unclaimed(launcher: Launcher, grid: object, *arguments: Any) -> None:
        dtypes = [argument.dtype for argument in arguments if isinstance(argument, torch.Tensor)]
        build = repr((launcher.kernel.__name__, sorted(launcher.constants.items()), dtypes))
        try:
            (rig.options.scratch / hashlib.sha1(build.encode()).hexdigest()).touch(exist_ok=False)
        except FileExistsError:
            return
        with suppress(Exception):  # The part that needs this kernel will report it.
            launch(launcher, (0, 0, 0), *arguments)

    with patch.object(Launcher, "__call__", compile_if_unclaimed):
        for build in rig.scale.builds if rig.options.checks else rig.scale.builds[:1]:
            for case in checks.every_kernel(rig, build):
                case.run()
        if rig.options.sweep is not None:
            for kernel in sweep.chosen_kernels(rig):
                case = sweep.case_for(rig, kernel)
                for _ in sweep.each_tile(rig, kernel):
                    case.run()
    yield from ()
