"""The move that the null-space walk and the Gram-Schmidt walk share."""

import numpy as np

from kvcompress.kernels.cpu.threads import compiled


@compiled
def step(point: np.ndarray, direction: np.ndarray, coin: float) -> int:
    """Move along +-`direction` to a face of the cube, with mean zero over the coin. Returns the coordinate that hit."""
    forward, backward, ahead, behind = np.inf, np.inf, 0, 0
    for i in range(len(point)):
        speed, along = abs(direction[i]), point[i] * np.copysign(1.0, direction[i])
        if 1 - along < forward * speed and speed > 1e-12:
            forward, ahead = (1 - along) / speed, i
        if 1 + along < backward * speed and speed > 1e-12:
            backward, behind = (1 + along) / speed, i
    length, hit = (forward, ahead) if coin * (forward + backward) <= backward else (-backward, behind)
    for i in range(len(point)):
        point[i] = min(1.0, max(-1.0, point[i] + length * direction[i]))
    point[hit] = 1.0 if point[hit] > 0 else -1.0
    return hit
