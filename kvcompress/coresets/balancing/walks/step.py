"""The move that the null-space walk and the Gram-Schmidt walk share."""

import numpy as np

from kvcompress.kernels.cpu.threads import compiled


@compiled
def step_to_face(point: np.ndarray, direction: np.ndarray, coin: float) -> int:
    """Move along +-`direction` to a face of the cube, with mean zero over the coin. Returns the coordinate that hit."""
    forward = backward = np.inf  # the distance to the first face, each way
    ahead = behind = 0  # the coordinate that reaches it
    for i in range(len(point)):
        speed = abs(direction[i])
        along = point[i] * np.copysign(1.0, direction[i])
        if 1 - along < forward * speed and speed > 1e-12:
            forward = (1 - along) / speed
            ahead = i
        if 1 + along < backward * speed and speed > 1e-12:
            backward = (1 + along) / speed
            behind = i
    goes_forward = coin * (forward + backward) <= backward
    length = forward if goes_forward else -backward
    hit = ahead if goes_forward else behind
    for i in range(len(point)):
        point[i] = min(1.0, max(-1.0, point[i] + length * direction[i]))
    point[hit] = 1.0 if point[hit] > 0 else -1.0
    return hit
