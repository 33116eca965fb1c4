"""A pytest plugin that lets Triton's kernels run on the CPU. It loads before transformers, which imports Triton."""

import os

os.environ["TRITON_INTERPRET"] = "1"
