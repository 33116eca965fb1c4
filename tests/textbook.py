"""The Gram matrix and the Gram-Schmidt walk as the paper and the textbook state them: the fast code's oracles."""

import numpy as np


def gram(keys, values, rho):
    return (np.exp(rho * (keys @ keys.T - 1)) * (1 + values @ values.T) + keys @ keys.T + 1) / 4


def textbook_walk(rows, rng, start=None):
    """Each step solves the least-squares problem over all the entries still alive."""
    point = np.zeros(len(rows)) if start is None else start.copy()
    pivot = None
    while len(alive := np.flatnonzero(np.abs(point) < 1 - 1e-9)):
        pivot = pivot if pivot in alive else rng.choice(alive)
        others, direction = alive[alive != pivot], np.zeros(len(rows))
        direction[pivot], direction[others] = 1, -np.linalg.lstsq(rows[others].T, rows[pivot], rcond=None)[0]
        moving = np.abs(direction) > 1e-12
        limits = (np.array([[1], [-1]]) - point[moving]) / direction[moving]
        forward, backward = limits.max(0).min(), -limits.min(0).max()
        point += direction * (forward if rng.random() < backward / (forward + backward) else -backward)
    return np.sign(point)
