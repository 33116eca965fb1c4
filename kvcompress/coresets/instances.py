"""The paper's synthetic and extremal heads (*instances*). Keys are centred; keys and values lie in the unit ball."""

import math

import numpy as np

Instance = tuple[np.ndarray, np.ndarray]  # keys [n, Dk] and values [n, Dv]


def on_sphere(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Unit vectors `[count, dim]`, uniformly at random.

    Args:
        count: How many vectors to make.
        dim: Their dimension.
        rng: The source of randomness.

    Example:
        queries = 2.0 * on_sphere(100, dim=8, rng=np.random.default_rng(0))
    """
    vectors = rng.standard_normal((count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _in_ball(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1).max()


def sphere(count: int, key_dim: int, value_dim: int, rng: np.random.Generator) -> Instance:
    """Keys and values drawn uniformly from the unit sphere. The keys are then centred, and scaled into the ball.

    Args:
        count: How many entries to make.
        key_dim: The dimension of a key, d_k.
        value_dim: The dimension of a value, d_v.
        rng: The source of randomness.

    Example:
        keys, values = sphere(1000, key_dim=8, value_dim=1, rng=np.random.default_rng(0))
    """
    keys = on_sphere(count, key_dim, rng)
    return _in_ball(keys - keys.mean(0)), on_sphere(count, value_dim, rng)


def clustered(count: int, key_dim: int, value_dim: int, rng: np.random.Generator) -> Instance:
    """Eight clusters, each with a key and a value on the sphere, and noise of 0.15 a coordinate.

    Args:
        count: How many entries to make.
        key_dim: The dimension of a key, d_k.
        value_dim: The dimension of a value, d_v.
        rng: The source of randomness.

    Example:
        keys, values = clustered(1000, key_dim=8, value_dim=1, rng=np.random.default_rng(0))
    """
    cluster = rng.integers(8, size=count)
    keys = on_sphere(8, key_dim, rng)[cluster] + rng.normal(0, 0.15, (count, key_dim))
    values = on_sphere(8, value_dim, rng)[cluster] + rng.normal(0, 0.15, (count, value_dim))
    return _in_ball(keys - keys.mean(0)), _in_ball(values)


def separation(count: int) -> Instance:
    """Keys and values for which any choice of signs has a query with a signed sum of at least rho sqrt(n) / e.

    Args:
        count: How many entries to make, n. It is also the dimension of a key.

    Example:
        keys, values = separation(256)
    """
    return np.eye(count) - 1 / count, np.ones((count, 1))


def separation_witness(signs: np.ndarray, rho: float) -> tuple[np.ndarray, float]:
    """The query that defeats a signing of `separation`, and the absolute signed sum at it, in closed form.

    Args:
        signs: `[n]`, +1 or -1 for each entry of `separation(n)`.
        rho: The radius of the ball of queries.

    Example:
        query, signed_sum = separation_witness(np.tile([1.0, -1.0], 128), rho=2)
    """
    count = len(signs)
    total = signs.sum()
    step = rho / math.sqrt(count)
    candidates = []
    for side in (1, -1):
        centring = math.exp(-step * side * total / count)
        signed_sum = total * math.cosh(step) + side * count * math.sinh(step)
        candidates.append((centring * abs(signed_sum), side))
    value, side = max(candidates)
    return step * side * signs, value


def mean_floor(value_dim: int) -> Instance:
    """Keys and values of which every subset of s entries has the error sqrt(1 / s - 1 / d_v).

    Args:
        value_dim: The dimension of a value, d_v. It is also the number of entries.

    Example:
        keys, values = mean_floor(64)
    """
    return np.zeros((value_dim, 1)), np.eye(value_dim)


def spherical_code(bits: np.ndarray, key_dim: int, rho: float, rng: np.random.Generator) -> tuple[Instance, np.ndarray]:
    """The lower-bound instance that hides `bits [m, Dv]`, and the queries `[m, Dk]` that read them back.

    Args:
        bits: `[m, Dv]`, each 0 or 1.
        key_dim: The dimension of a key, d_k.
        rho: The radius of the ball of queries.
        rng: The source of randomness.

    Example:
        (keys, values), queries = spherical_code(np.eye(4), key_dim=2000, rho=6, rng=np.random.default_rng(0))
    """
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
    signed_bits = bits * rng.choice([-1, 1], bits.shape)
    values = np.tile(np.eye(value_dim), (count, 1)) * signed_bits.reshape(-1, 1)
    # Mirrored keys with zero values centre the instance.
    keys = np.vstack([keys, -keys])
    values = np.vstack([values, np.zeros_like(values)])
    return (keys, values), rho * code


def two_slack_lift(keys: np.ndarray, queries: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Both balls lifted to one unit sphere, where the inner product is q.k / rho.

    Args:
        keys: `[n, Dk]`, in the unit ball.
        queries: `[m, Dk]`, in the ball of radius `rho`.
        rho: The radius of the ball of queries.

    Example:
        lifted_keys, lifted_queries = two_slack_lift(np.eye(3), 2 * np.eye(3), rho=2)
    """

    def slack(vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(0, 1 - (vectors**2).sum(1)))

    queries = queries / rho
    return (
        np.column_stack([keys, slack(keys), np.zeros(len(keys))]),
        np.column_stack([queries, np.zeros(len(queries)), slack(queries)]),
    )
