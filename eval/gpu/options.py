"""What the command line tells each worker. Nothing here imports Triton, which reads the environment on import."""

import os
import warnings
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Options:
    dry_run: bool
    checks: bool  # whether any will run, since they need more builds of the kernels than the timings do
    sweep: tuple[str, ...] | None  # the kernels whose tiles to sweep; an empty tuple means all
    scratch: Path  # a folder that the workers share

    def open_rig(self) -> Any:
        """Prepare a new worker, and return its `Rig`."""
        os.environ.pop("TRITON_INTERPRET", None)
        if self.dry_run:
            os.environ["KVCOMPRESS_BACKEND"] = "triton"
            warnings.filterwarnings("ignore", "overflow encountered")  # which is numpy's remark on a masked lane
            import_module("attention.triton_interpreter")
        return import_module("eval.gpu.rig").Rig(self)
