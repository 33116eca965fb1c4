"""The paper's bounds on the size of a coreset, as natural logarithms, so that none overflows at rho = 600.

`rho` is the largest query norm times the largest centred key norm, so it bounds the logits. `eps` is the allowed error
of attention's output, in units of the largest value norm.

The stopping rules need a number for C_D K_*, which is Dudley's constant times the walk's sub-Gaussian constant.
Unlike the paper, which leaves it symbolic, we use 48 sigma, with sigma = sqrt(40). To see why that is enough, let diam
be the diameter of the set of test vectors, Dud its entropy integral, and N_k the size of its net of radius 2^-k diam.
Chain over these nets: a link is at most three radii long, and there are at most N_k^2 links. A union bound gives, with
probability 1 - 2 exp(-u^2), a supremum of at most sigma (12 Dud + 4.8 diam + 4.3 u diam). Since diam <= 2.41 Dud, that
is under 24 sigma (Dud + u diam), and the two-sided form doubles it.
"""

import math

SUBGAUSSIAN = math.sqrt(40)  # the Gram-Schmidt walk's constant, sigma_GS
CHAINING = 48 * SUBGAUSSIAN  # an upper bound on C_D K_*, derived above


def log_discrepancy_size(rho: float, eps: float, key_dim: int, value_dim: int) -> float:
    """exp(rho) (sqrt(d_v) + sqrt(d_k log(1 + rho))) / eps: the discrepancy branch, with its constant set to one.

    Args:
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        key_dim: The dimension of a key, d_k.
        value_dim: The dimension of a value, d_v.

    Example:
        spell(log_discrepancy_size(rho=2, eps=0.1, key_dim=64, value_dim=64))
    """
    return rho + math.log((math.sqrt(value_dim) + math.sqrt(key_dim * math.log1p(rho))) / eps)


def log_sampling_size(rho: float, eps: float, constant: float = 128) -> float:
    """constant exp(2 rho) / eps^2. With 32 some subset is a coreset; with 128 a random one is, 3 times in 4.

    Args:
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        constant: The factor in front.

    Example:
        spell(log_sampling_size(rho=2, eps=0.1))
    """
    return 2 * rho + math.log(constant) - 2 * math.log(eps)


def log_fixed_dimension_size(rho: float, eps: float, value_dim: int, tai_constant: float) -> float:
    """8 F exp(rho) / eps. Tai's constant has no known value, so the caller must supply one to assume.

    Args:
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        value_dim: The dimension of a value, d_v.
        tai_constant: The value to assume for Tai's constant.

    Example:
        spell(log_fixed_dimension_size(rho=2, eps=0.1, value_dim=1, tai_constant=1))
    """
    return rho + value_dim / 4 + math.log(56 * math.sqrt(value_dim) * (tai_constant + 1) / eps)


def log_envelope(
    pairs: int, rho: float, eps: float, key_dim: int, value_dim: int, tai_constant: float | None = None
) -> float:
    """The least of the upper bounds; the fixed-dimension branch counts only if a constant is given.

    Args:
        pairs: How many KV entries the head has, n.
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        key_dim: The dimension of a key, d_k.
        value_dim: The dimension of a value, d_v.
        tai_constant: The value to assume for Tai's constant, or None to leave that branch out.

    Example:
        spell(log_envelope(pairs=8192, rho=2, eps=0.1, key_dim=64, value_dim=64))
    """
    sizes = [math.log(pairs), log_discrepancy_size(rho, eps, key_dim, value_dim), log_sampling_size(rho, eps, 32)]
    if tai_constant is not None:
        sizes.append(log_fixed_dimension_size(rho, eps, value_dim, tai_constant))
    return min(sizes)


def log_code_size(rho: float, eps: float, key_dim: int, value_dim: int) -> float:
    """log m, before rounding down, for the spherical code of lower bound (a). A coreset needs c m d_v entries.

    Args:
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        key_dim: The dimension of a key, d_k.
        value_dim: The dimension of a value, d_v.

    Example:
        spell(log_code_size(rho=8, eps=0.001, key_dim=4096, value_dim=4))
    """
    eps_0 = 1 / (40 * math.sqrt(10))
    if rho < 2 or key_dim < 2 or not 0 < eps <= eps_0 / math.sqrt(value_dim):
        raise ValueError(f"The lower bound needs rho >= 2, d_k >= 2 and 0 < eps <= {eps_0:.4f} / sqrt(d_v).")
    by_error = rho - 1 + math.log(eps_0 / (eps * math.sqrt(value_dim)))
    by_radius = 2 * rho - 2 - math.log(1000)
    by_dimension = key_dim / (4 * rho**2) - math.log(2)
    return max(0.0, min(by_error, by_radius, by_dimension))


def log_code_floor(rho: float, eps: float, key_dim: int, value_dim: int) -> float:
    """Lower bound (a), m d_v, with its constant c set to one.

    Args:
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        key_dim: The dimension of a key, d_k.
        value_dim: The dimension of a value, d_v.

    Example:
        spell(log_code_floor(rho=8, eps=0.001, key_dim=4096, value_dim=4))
    """
    return log_code_size(rho, eps, key_dim, value_dim) + math.log(value_dim)


def log_mean_floor(eps: float, value_dim: int) -> float:
    """Lower bound (b), exactly: a subset of s entries has the error sqrt(1 / s - 1 / d_v).

    Args:
        eps: The allowed error of attention's output, in units of the largest value norm.
        value_dim: The dimension of a value, d_v.

    Example:
        spell(log_mean_floor(eps=0.1, value_dim=64))
    """
    return -math.log(eps**2 + 1 / value_dim)


def log_transferred_floor(pairs: int, rho: float, eps: float, dimension_exponent: float | None = None) -> float:
    """Lower bound (c), less its o(1) and logarithmic factors: for d_k = log(n)^exponent, or else for large rho.

    Args:
        pairs: How many KV entries the head has, n.
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        dimension_exponent: The exponent, or None for the bound at large rho.

    Example:
        spell(log_transferred_floor(pairs=8192, rho=4, eps=0.1))
    """
    if dimension_exponent is None:
        return min(math.log(pairs), rho - math.log(eps))
    size = -(1 - 1 / dimension_exponent) * math.log(eps)
    return min(math.log(pairs), size)


def log_halving_size(pairs: int, rho: float, eps: float, key_dim: int, value_dim: int, delta: float | None) -> float:
    """The least n / 2^l that the stopping rule allows: variant (a), or with `delta`, variant (b).

    Args:
        pairs: How many KV entries the head has, n.
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.
        key_dim: The dimension of a key, d_k.
        value_dim: The dimension of a value, d_v.
        delta: The allowed probability of failure, or None for variant (a), which fails half the time at most.

    Example:
        spell(log_halving_size(pairs=8192, rho=2, eps=0.1, key_dim=64, value_dim=64, delta=0.01))
    """
    dimension_term = 42 * math.sqrt(key_dim * math.log1p(rho)) + 8 * math.sqrt(value_dim) + 4
    if delta is None:
        return rho + math.log(4 * 2 * CHAINING * dimension_term / eps)
    levels = max(1, math.ceil(math.log2(pairs)))
    failure_term = math.sqrt(math.log(16 * levels / delta))
    return rho + math.log(CHAINING * (dimension_term + 8 * failure_term) / eps)


def log_per_query_size(rho: float, eps: float) -> float:
    """The least n / 2^l that the one-query corollary allows: 12 exp(rho) / eps.

    Args:
        rho: The largest query norm times the largest centred key norm.
        eps: The allowed error of attention's output, in units of the largest value norm.

    Example:
        spell(log_per_query_size(rho=2, eps=0.1))
    """
    return rho + math.log(12 / eps)


def spell(log_value: float) -> str:
    """exp(`log_value`) as text, however large.

    Args:
        log_value: A natural logarithm, such as the other functions here return.

    Example:
        spell(600)  # "3.8e260"
    """
    if log_value < math.log(1e6):
        return f"{math.exp(log_value):.0f}"
    exponent, mantissa = divmod(log_value / math.log(10), 1)
    return f"{10**mantissa:.1f}e{exponent:.0f}"
