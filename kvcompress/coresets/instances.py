"""The paper's synthetic and extremal instances, all normalised: centred keys and values in the unit ball."""

import math

import numpy as np

Instance = tuple[np.ndarray, np.ndarray]  # keys [n, Dk] and values [n, Dv]


def on_sphere(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    vectors = rng.standard_normal((count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _in_ball(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1).max()


def sphere(count: int, key_dim: int, value_dim: int, rng: np.random.Generator) -> Instance:
    keys = on_sphere(count, key_dim, rng)
    return _in_ball(keys - keys.mean(0)), on_sphere(count, value_dim, rng)


def clustered(count: int, key_dim: int, value_dim: int, rng: np.random.Generator) -> Instance:
    """Eight clusters, each with a key and a value on the sphere, and noise of 0.15 a coordinate."""
    cluster = rng.integers(8, size=count)
    keys, values = (on_sphere(8, dim, rng)[cluster] + rng.normal(0, 0.15, (count, dim)) for dim in (key_dim, value_dim))
    return _in_ball(keys - keys.mean(0)), _in_ball(values)


def separation(count: int) -> Instance:
    """Every signing has a query at which its signed sum is at least rho sqrt(n) / e."""
    return np.eye(count) - 1 / count, np.ones((count, 1))


def separation_witness(signs: np.ndarray, rho: float) -> tuple[np.ndarray, float]:
    """That query, and the absolute signed sum at it, in closed form."""
    count, total, step = len(signs), signs.sum(), rho / math.sqrt(len(signs))
    value, side = max(
        (math.exp(-step * z * total / count) * abs(total * math.cosh(step) + z * count * math.sinh(step)), z)
        for z in (1, -1)
    )
    return step * side * signs, value


def mean_floor(value_dim: int) -> Instance:
    """Every subset of s pairs has the error sqrt(1 / s - 1 / d_v)."""
    return np.zeros((value_dim, 1)), np.eye(value_dim)


def spherical_code(bits: np.ndarray, key_dim: int, rho: float, rng: np.random.Generator) -> tuple[Instance, np.ndarray]:
    """The lower-bound instance that hides `bits [m, Dv]`, and the queries `[m, Dk]` that read them back."""
    count, value_dim = bits.shape
    for _ in range(100):
        code = on_sphere(count, key_dim, rng)
        if np.abs(code @ code.T - np.eye(count)).max() <= 1 / rho:
            break
    else:
        raise ValueError(
            f"No code of {count} words with overlaps under 1 / rho was found. Raise d_k, or use fewer bits."
        )
    keys = np.repeat(code, value_dim, 0)
    values = np.tile(np.eye(value_dim), (count, 1)) * (bits * rng.choice([-1, 1], bits.shape)).reshape(-1, 1)
    return (np.vstack([keys, -keys]), np.vstack([values, np.zeros_like(values)])), rho * code


def two_slack_lift(keys: np.ndarray, queries: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Both balls lifted to one unit sphere, where the inner product is q.k / rho."""

    def slack(vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(0, 1 - (vectors**2).sum(1)))

    queries = queries / rho
    return (
        np.column_stack([keys, slack(keys), np.zeros(len(keys))]),
        np.column_stack([queries, np.zeros(len(queries)), slack(queries)]),
    )
