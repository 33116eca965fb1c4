"""A pytest plugin that lets Triton's kernels run on the CPU. It loads before transformers, which imports Triton."""

import os
from importlib.util import find_spec

os.environ["TRITON_INTERPRET"] = "1"


def _mend_scalars():
    """Triton 3.6 calls `int()` on an array of one number, as for a loop's bounds. Numpy refuses that from 2.4 on."""
    import triton
    from triton.runtime import interpreter

    def patch_tensor(tensor, scope):
        original(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    if triton.__version__.startswith("3.6."):
        original = interpreter._patch_lang_tensor
        interpreter._patch_lang_tensor = patch_tensor


if find_spec("triton"):
    _mend_scalars()
