"""Several series that drift, whose observations are jointly Gaussian given the shared values."""

import numpy as np
import pandas as pd
from scipy import stats

import pmmh

DRIFTING = pmmh.Model(
    t0=0,
    dt=0.5,
    series="id",
    states={"x": 0},
    parameters={"mu": "Normal(0, 2)", "omega": "HalfNormal(1)", "sigma": "LogNormal(-1, 0.5)"},
    series_parameters={"b": "Normal(mu, omega)"},
    equations={"dx": "b * dt + sigma * dW"},
    observations={"y": "Normal(x, sigma)"},
)
POOLED = DRIFTING.replace(series_parameters={"b": None}, equations={"dx": "mu * dt + sigma * dW"})

TUMOURS = pmmh.Model(
    t0=0,
    series="mouse",
    states={"x": "log(v0)"},
    parameters={
        "beta": "LogNormal(0.7, 0.6)",
        "spread": "InverseGamma(4, 2)",
        "gamma": "InverseGamma(5, 7)",
        "noise": "InverseGamma(2, 1)",
    },
    series_parameters={"b": "Normal(beta, spread)"},
    covariates={"v0": "step"},
    equations={"dx": "b * dt + gamma * dW"},
    observations={"volume": "LogNormal(x, noise)"},
)


def covariance(times, omega, sigma, noise=None):
    """Of a drifting series' observations, for any batch of parameters."""
    t, noise = np.asarray(times, dtype=float), sigma if noise is None else noise
    parts = [(omega, np.outer(t, t)), (sigma, np.minimum.outer(t, t)), (noise, np.eye(len(t)))]
    return sum(np.multiply.outer(np.square(scale), matrix) for scale, matrix in parts)


def log_density(times, y, mu, *scales):
    matrix = covariance(times, *scales)
    errors = (np.asarray(y) - np.multiply.outer(mu, np.asarray(times, dtype=float)))[..., None]
    distance = (errors * (np.linalg.inv(matrix) @ errors)).sum(axis=(-1, -2))
    return -(distance + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2


def exact(data, *parameters):
    seen = data.dropna().groupby("id")
    return sum(log_density(each["time"], each["y"], *parameters) for _, each in seen)


def drifting(lengths, mu, omega, sigma, seed=1):
    rng, tables = np.random.default_rng(seed), []
    for i, length in enumerate(lengths):
        t = np.cumsum(rng.uniform(0.5, 1.5, length))
        y = rng.multivariate_normal(mu * t, covariance(t, omega, sigma), method="cholesky")
        tables.append(pd.DataFrame({"id": f"s{i}", "time": t, "y": y}))
    return pd.concat(tables, ignore_index=True)


def posterior_means(data, mus, omegas, sigmas):
    """By quadrature, of `summaries` under DRIFTING. Each grid is even, and holds the posterior."""
    mu, omega, sigma = np.meshgrid(mus, omegas, sigmas, indexing="ij", sparse=True)
    heights = exact(data, mu, omega, sigma) - mu**2 / 8 - omega**2 / 2
    heights += stats.lognorm.logpdf(sigma, 0.5, scale=np.exp(-1))
    # The first series' b is Gaussian, given the shared values.
    t, y = data[data["id"] == data["id"].iloc[0]][["time", "y"]].to_numpy().T
    gain = np.linalg.solve(covariance(t, omega, sigma), t[:, None])[..., 0] * omega[..., None] ** 2
    b = mu + gain @ y - mu * (gain @ t)
    each = summaries(*np.broadcast_arrays(mu, omega, sigma, b))
    each[..., -1] += omega**2 * (1 - gain @ t)
    return np.average(each, axis=(0, 1, 2), weights=np.exp(heights - heights.max()))


def summaries(mu, omega, sigma, b):
    return np.stack([mu, omega, sigma, b, mu**2, omega**2, sigma**2, mu * b, b**2], axis=-1)


def drawn_summaries(fit):
    shared = (fit["posterior"][name].values for name in ("mu", "omega", "sigma"))
    return summaries(*shared, fit["posterior"]["b"].values[..., 0])


def cells(lower, upper, count):
    """The middles of equal cells."""
    return lower + (np.arange(count) + 0.5) / count * (upper - lower)
