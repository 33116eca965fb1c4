"""A layer's pairs as the kernels take them."""

from typing import NamedTuple

import numpy as np


class Held(NamedTuple):
    """Contiguous float32 arrays. An owner is one head of one row: it has a span of the pages, and a tail."""

    keys: np.ndarray  # [slots, Dk]
    values: np.ndarray  # [slots, Dv]
    log_weights: np.ndarray  # [slots]
    spans: np.ndarray  # [2, owners]: integer starts and lengths
    tail_keys: np.ndarray  # [B, H, capacity, Dk]
    tail_values: np.ndarray  # [B, H, capacity, Dv]
    tail_bias: np.ndarray  # [B, T], for the first T of the capacity
    scaling: float  # of q.k
    cap: float  # of the logits, or 0
