"""The families of distributions: their arguments, supports and random draws."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmmh.model.system import Prior

PRIORS: dict[str, tuple[str, ...]] = {
    "Normal": ("mean", "sd"),
    "LogNormal": ("mean_of_log", "sd_of_log"),
    "HalfNormal": ("sd",),
    "TruncatedNormal": ("mean", "sd", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "LogUniform": ("lower", "upper"),
    "Exponential": ("rate",),
    "Gamma": ("shape", "rate"),
    "InverseGamma": ("shape", "scale"),
    "Beta": ("a", "b"),
    "StudentT": ("df", "location", "scale"),
    "Cauchy": ("location", "scale"),
    "HalfCauchy": ("scale",),
    "LogitNormal": ("mean", "sd"),
}

_PLAIN_COUNTS = {
    "Poisson": ("mean",),
    "NegativeBinomial": ("mean", "size"),
    "Bernoulli": ("p",),
    "Binomial": ("n", "p"),
    "BetaBinomial": ("n", "a", "b"),
    "RoundedNormal": ("mean", "sd"),
}

# Those with a density, for which a cell such as <0.1 gives the probability of a range.
CENSORABLE = ("Normal", "LogNormal", "StudentT", "Gamma", "Beta")

OBSERVATIONS: dict[str, tuple[str, ...]] = {
    **{family: PRIORS[family] for family in CENSORABLE},
    **_PLAIN_COUNTS,
    "ZeroInflated": ("p_zero", "count"),
    "Exact": ("value",),
    "MvNormal": ("mean", "covariance"),
}

# Once read, ZeroInflated(p_zero, Poisson(mean)) is ZeroInflatedPoisson(p_zero, mean).
INFLATED = {f"ZeroInflated{family}": family for family in _PLAIN_COUNTS}
COUNTS = (*_PLAIN_COUNTS, *INFLATED)

_LARGEST_COUNT = 1e18  # NumPy draws counts as 64-bit integers


def support(prior: Prior) -> tuple[Any, Any]:
    """The lowest and highest values that `prior` allows: floats, or else its own arguments."""
    match prior.family:
        case "Normal" | "StudentT" | "Cauchy":
            return -math.inf, math.inf
        case "TruncatedNormal" | "Uniform" | "LogUniform":
            return prior.arguments[-2], prior.arguments[-1]
        case "Beta" | "LogitNormal":
            return 0.0, 1.0
    return 0.0, math.inf


def frozen(prior: Prior) -> Any:
    """A `prior` whose arguments are numbers, as a frozen `scipy.stats` distribution."""
    from scipy import stats

    match prior.family, prior.arguments:
        case "Normal", (mean, sd):
            return stats.norm(mean, sd)
        case "LogNormal", (mean, sd):
            return stats.lognorm(sd, scale=np.exp(mean))
        case "HalfNormal", (sd,):
            return stats.halfnorm(scale=sd)
        case "TruncatedNormal", (mean, sd, lower, upper):
            return stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)
        case "Uniform", (lower, upper):
            return stats.uniform(lower, upper - lower)
        case "LogUniform", (lower, upper):
            return stats.loguniform(lower, upper)
        case "Exponential", (rate,):
            return stats.expon(scale=1 / rate)
        case "Gamma", (shape, rate):
            return stats.gamma(shape, scale=1 / rate)
        case "InverseGamma", (shape, scale):
            return stats.invgamma(shape, scale=scale)
        case "Beta", (a, b):
            return stats.beta(a, b)
        case "StudentT", (df, location, scale):
            return stats.t(df, location, scale)
        case "Cauchy", (location, scale):
            return stats.cauchy(location, scale)
        case "HalfCauchy", (scale,):
            return stats.halfcauchy(scale=scale)
        case "LogitNormal", (mean, sd):
            return stats.johnsonsb(-mean / sd, 1 / sd)
    raise ValueError(f"not a prior: {prior}")


def draw_observation(
    family: str, arguments: Sequence[ArrayLike], rng: np.random.Generator
) -> np.ndarray:
    """Draw one observation for each element of the broadcast `arguments`.

    The result has one more axis, for the observation's columns. It is NaN where an argument is
    not finite or is out of its range.
    """
    values = np.stack(np.broadcast_arrays(*arguments), axis=-1).astype(float)
    valid = np.isfinite(values).all(axis=-1, keepdims=True)
    values = np.where(valid, values, 1.0)
    with np.errstate(all="ignore"):
        if family == "MvNormal":
            return np.where(valid, _draw_vector(values, rng), np.nan)
        columns = np.split(values, values.shape[-1], axis=-1)
        valid &= _in_range(family, columns)
        draws = _draw_scalar(family, [np.where(valid, each, 1.0) for each in columns], rng)
    return np.where(valid, draws, np.nan)


def _in_range(family: str, arguments: list[np.ndarray]) -> np.ndarray | bool:
    match family, arguments:
        case _, (p_zero, *others) if family in INFLATED:
            return (p_zero >= 0) & (p_zero <= 1) & _in_range(INFLATED[family], others)
        case "Beta", (a, b):
            return (a >= 0) & (b >= 0) & (a + b > 0)
        case "Bernoulli", (p,):
            return (p >= 0) & (p <= 1)
        case "BetaBinomial", (n, a, b):
            return (np.rint(n) >= 0) & (n < _LARGEST_COUNT) & _in_range("Beta", [a, b])
        case "Normal" | "LogNormal" | "RoundedNormal", (_, sd):
            return sd >= 0
        case "StudentT", (df, _, scale):
            return (df > 0) & (scale >= 0)
        case "Gamma", (shape, rate):
            return (shape >= 0) & (rate > 0)
        case "Poisson", (mean,):
            return mean >= 0
        case "NegativeBinomial", (mean, size):
            return (mean >= 0) & (size > 0)
        case "Binomial", (n, p):
            return (np.rint(n) >= 0) & (n < _LARGEST_COUNT) & (p >= 0) & (p <= 1)
    return True


def _draw_scalar(family: str, arguments: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    # NumPy refuses a scale of -0.0, hence the absolute values.
    match family, arguments:
        case "Normal", (mean, sd):
            return rng.normal(mean, np.abs(sd))
        case "LogNormal", (mean, sd):
            return rng.lognormal(mean, np.abs(sd))
        case "StudentT", (df, location, scale):
            return location + scale * rng.standard_t(df)
        case "Gamma", (shape, rate):
            return rng.standard_gamma(np.abs(shape)) / rate
        case "Poisson", (mean,):
            return _draw_poisson(mean, rng)
        case "NegativeBinomial", (mean, size):
            return _draw_poisson(mean * (rng.standard_gamma(size) / size), rng)
        case "Binomial", (n, p):
            return rng.binomial(np.rint(n).astype(np.int64), p)
        case "Beta", (a, b):
            inside = rng.beta(np.where(a > 0, a, 1.0), np.where(b > 0, b, 1.0))
            # A draw that rounded onto 0 or 1 would be refused as data.
            inside = np.clip(inside, np.finfo(float).tiny, np.nextafter(1, 0))
            return np.select([a == 0, b == 0], [0.0, 1.0], inside)
        case "Bernoulli", (p,):
            return rng.binomial(1, p)
        case "BetaBinomial", (n, a, b):
            return _draw_scalar("Binomial", [n, _draw_scalar("Beta", [a, b], rng)], rng)
        case "RoundedNormal", _:
            return np.maximum(np.floor(_draw_scalar("Normal", arguments, rng) + 0.5), 0.0)
        case _, (p_zero, *others) if family in INFLATED:
            counts = _draw_scalar(INFLATED[family], others, rng)
            return np.where(rng.random(counts.shape) < p_zero, 0.0, counts)
        case "Exact", (value,):
            return value
    raise ValueError(f"not an observation: {family} with {len(arguments)} arguments")


def _draw_poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Past NumPy's range the sd is under a billionth of the mean, which then stands for a draw."""
    in_range = mean < _LARGEST_COUNT
    return np.where(in_range, rng.poisson(np.where(in_range, mean, 0.0)), mean)


def _draw_vector(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    size = math.isqrt(values.shape[-1])  # there are size + size² arguments
    mean = values[..., :size]
    covariance = values[..., size:].reshape(*mean.shape, size)
    # Unlike a Cholesky factor, this does not raise for the whole batch if one matrix is invalid.
    variances, axes = np.linalg.eigh(covariance)
    valid = variances[..., :1] >= -1e-12 * variances[..., -1:]
    noise = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(mean.shape)
    return np.where(valid, mean + np.einsum("...ij,...j->...i", axes, noise), np.nan)
