"""The kernels of a compression. Each does in one pass what takes torch dozens; `storage/fused/` launches them.

A program takes N entries of one head, and holds all DIM channels of each. DIM is a power of two.
"""

import triton.language as tl

from kvcompress.kernels.triton.launching import INTERPRETED

# The dtype of products whose factors may exceed float16's range. The interpreter's arithmetic in bfloat16 is wrong.
WIDE = tl.constexpr(tl.float32 if INTERPRETED else tl.bfloat16)
